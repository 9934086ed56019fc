/* The image starts at `image_start`: in flash behind the loader, or at the bottom of RAM. */
ENTRY(boot)

SECTIONS {
    .loader 0x20041f00 : AT(image_start - 256) { KEEP(*(.loader)) }
    .boot image_start : AT(image_start) { KEEP(*(.entry)) *(.boot) . = ALIGN(4); }
    program_load = image_start + SIZEOF(.boot);

    .program 0x20010000 : AT(program_load) {
        program_start = .;
        *(.vectors) *(.text*) *(.rodata*) *(.data*)
        . = ALIGN(4);
        program_end = .;
    }
    .bss (NOLOAD) : {
        zeros_start = .;
        *(.bss*) *(COMMON)
        . = ALIGN(4);
        zeros_end = .;
        *(.noinit)
    }

    ASSERT(SIZEOF(.loader) <= 252, "the loader leaves no room for its CRC")
    ASSERT(. <= 0x20040000, "the program does not leave the top 8 kB of RAM to the stack")
    /DISCARD/ : { *(.ARM.exidx*) }
}
