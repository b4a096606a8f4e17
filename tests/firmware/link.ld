/* flash_start and ram_start come from the command line. The sizes are those of a micro:bit. */
MEMORY {
    FLASH (rx) : ORIGIN = flash_start, LENGTH = 256K
    RAM (rw) : ORIGIN = ram_start, LENGTH = 16K
}
ENTRY(reset)
SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text .text.*) *(.rodata .rodata.*) } > FLASH
    .ARM.exidx : { *(.ARM.exidx*) } > FLASH
    .bss (NOLOAD) : { *(.bss .bss.*) . = ALIGN(4); ram_end = .; } > RAM
    stack_top = ORIGIN(RAM) + LENGTH(RAM);
}
