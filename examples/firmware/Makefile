MODEL = int8.csem
CC = arm-none-eabi-gcc
CFLAGS = -mcpu=cortex-m4 -mfloat-abi=hard -O2 -ffreestanding

firmware.elf: main.c board.c net.o
	$(CC) $(CFLAGS) -nostdlib -T board.ld $^ -o $@

# This writes net.h too.
net.o: $(MODEL)
	csec compile $< --model -o $@ --target cortex-m4 --max-flash 40k --max-ram 10k
