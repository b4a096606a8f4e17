cmake_minimum_required(VERSION 3.16)
project(firmware C)

set(MODEL ${CMAKE_SOURCE_DIR}/int8.csem)
add_custom_command(
    OUTPUT net.o net.h
    COMMAND csec compile ${MODEL} --model -o net.o --target cortex-m4 --max-flash 40k --max-ram 10k
    DEPENDS ${MODEL} VERBATIM)

add_executable(firmware.elf main.c board.c net.o net.h)
target_include_directories(firmware.elf PRIVATE ${CMAKE_BINARY_DIR})
target_link_options(firmware.elf PRIVATE -nostdlib -T ${CMAKE_SOURCE_DIR}/board.ld)
