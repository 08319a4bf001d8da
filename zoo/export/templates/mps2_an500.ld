/* The board has more memory than this. These are the sizes of the paper's STM32H743. */
MEMORY {
    FLASH (rx) : ORIGIN = 0x00000000, LENGTH = 2048K
    RAM (rw) : ORIGIN = 0x20000000, LENGTH = 1024K
}
ENTRY(reset)
SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text*) } > FLASH
    .weights : { *(.rodata.zoo_esn_weights) } > FLASH
    .rodata : { *(.rodata*) } > FLASH
    .data : { *(.data*) } > RAM
    .bss : ALIGN(4) { bss_start = .; *(.bss*) *(COMMON) . = ALIGN(4); bss_end = .; } > RAM
    .frame (NOLOAD) : { *(.frame) } > RAM
    .stack (NOLOAD) : ALIGN(8) { stack_limit = .; . += 16K; stack_top = .; } > RAM
}
ASSERT(SIZEOF(.data) == 0, "nothing copies initialised data to RAM")
