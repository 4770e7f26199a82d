/* memory.ld gives FLASH, RAM and STACK_BYTES. */
INCLUDE memory.ld

SECTIONS
{
    .text : {
        KEEP(*(.vectors))
        *(.text .text.* .rodata .rodata.*)
        . = ALIGN(4);
    } > FLASH

    /* At the bottom of RAM, where an overflow faults and corrupts nothing. */
    .stack (NOLOAD) : {
        . += STACK_BYTES;
        . = ALIGN(8);
        stack_top = .;
    } > RAM

    .data : ALIGN(4) {
        data_start = .;
        *(.data .data.*)
        . = ALIGN(4);
        data_end = .;
    } > RAM AT > FLASH
    data_image = LOADADDR(.data);

    .bss (NOLOAD) : ALIGN(4) {
        bss_start = .;
        *(.bss .bss.* COMMON)
        . = ALIGN(4);
        bss_end = .;
    } > RAM

    /* Not cleared at start-up, so that it outlasts a reset. */
    .noinit (NOLOAD) : ALIGN(4) {
        *(.noinit)
    } > RAM

    /DISCARD/ : { *(.ARM.exidx* .ARM.extab* .comment) }
    /* The debug data of clang's helpers names the computer that built them, so images would differ. */
    /DISCARD/ : { *compiler_rt*:*(.debug*) }
}
