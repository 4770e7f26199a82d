# The same firmware by arm-none-eabi-gcc, as firmware-gcc.elf, .bin and .hex.
CROSS = arm-none-eabi-
CFLAGS = -std=c99 -O2 -Wall -Wextra -Wconversion -Werror
CHIP = -mthumb -mcpu=$(CPU) -ffreestanding -fno-tree-loop-distribute-patterns -ffunction-sections -fdata-sections
OBJECTS = board.o cortex_m.o device.o law.o line.o modbus.o rtu.o
FRAMES = $(OBJECTS:.o=.su)

.PHONY: all clean

all: firmware-gcc.elf firmware-gcc.bin firmware-gcc.hex

%.o: %.c $(wildcard *.h) Makefile
	$(CROSS)gcc $(CFLAGS) $(CHIP) -fstack-usage -c $< -o $@

# Nothing is recursive, so a stack that holds every function's frame at once is enough.
firmware-gcc.elf: $(OBJECTS) $(wildcard *.ld)
	$(CROSS)gcc $(CHIP) -nostdlib -Wl,--gc-sections,-e,reset \
	    -Wl,--defsym=FRAME_BYTES=$$(awk -F '\t' '{ sum += $$2 } END { print sum }' $(FRAMES)) \
	    -T cortex_m.ld $(OBJECTS) -lgcc -o $@

firmware-gcc.bin: firmware-gcc.elf
	$(CROSS)objcopy -O binary $< $@

firmware-gcc.hex: firmware-gcc.elf
	$(CROSS)objcopy -O ihex $< $@

clean:
	rm -f $(OBJECTS) $(FRAMES) firmware-gcc.elf firmware-gcc.bin firmware-gcc.hex
