# The same firmware by arm-none-eabi-gcc, as firmware-gcc.elf, .bin and .hex.
# The stack is sized from FRAME_BYTES, and a larger frame is an error. Then: make FRAME_BYTES=more
CROSS = arm-none-eabi-
CFLAGS = -std=c99 -O2 -Wall -Wextra -Wconversion -Werror
CHIP = -mthumb -mcpu=$(CPU) -ffreestanding -fno-tree-loop-distribute-patterns -Werror=stack-usage=$(FRAME_BYTES)
LINK = -ffunction-sections -fdata-sections -nostdlib -Wl,--gc-sections,-e,reset,--defsym=FRAME_BYTES=$(FRAME_BYTES)
SOURCES = board.c cortex_m.c device.c law.c modbus.c rtu.c

.PHONY: all clean

all: firmware-gcc.elf firmware-gcc.bin firmware-gcc.hex

firmware-gcc.elf: $(SOURCES) $(wildcard *.h *.ld) Makefile
	$(CROSS)gcc $(CFLAGS) $(CHIP) $(LINK) -T cortex_m.ld $(SOURCES) -lgcc -o $@

firmware-gcc.bin: firmware-gcc.elf
	$(CROSS)objcopy -O binary $< $@

firmware-gcc.hex: firmware-gcc.elf
	$(CROSS)objcopy -O ihex $< $@

clean:
	rm -f firmware-gcc.elf firmware-gcc.bin firmware-gcc.hex
