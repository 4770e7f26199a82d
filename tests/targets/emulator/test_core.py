"""The processor: its cycles, its interrupts and its faults."""

import pytest

from firmware.runtime.sources import chips
from targets.errors import FirmwareCrash, SetupError, TargetError
from targets.runners.emulator.board import Board
from tests.targets.emulator.images import board_with, image, words

TIMED_LOOPS = r"""
volatile uint32_t cycles[5];
#define TIMED(slot, code) { uint32_t laps = 1000, before = CYCLES; \
    __asm__ volatile("b 1f; 1:" code "; subs %0, #1; bne 1b" : "+l"(laps) :: "r2", "r3", "s0", "cc"); \
    cycles[slot] = CYCLES - before; }
int main(void) {
    COUNT_CYCLES;
    TIMED(0, "adds r2, #1") TIMED(1, "ldr r2, [sp, #-4]") TIMED(2, "udiv r2, r2, r3") TIMED(3, "vdiv.f32 s0, s0, s0")
    R(0x40023C00) = 5;
    TIMED(4, "b 2f; nop; .align 4; 2:")
    SLEEP;
}
"""


def test_instructions_take_the_slow_end_of_arms_table_and_flash_its_wait_states():
    board = board_with(TIMED_LOOPS)
    board.sleep(0.01)

    add, load, divide, float_divide, two_branches = (round(total / 1000) for total in words(board, "cycles"))
    # Cortex-M4 Technical Reference Manual, tables 3-1 and 7-1. SUBS takes 1, and a taken branch 1 + 3.
    loop = 1 + 4
    assert [add, load, divide, float_divide] == [1 + loop, 2 + loop, 12 + loop, 14 + loop]
    assert two_branches == 4 + loop + 2 * 5


@pytest.mark.parametrize("idle", ["SLEEP", "for (;;) {}"])
def test_systick_keeps_exact_time_at_168_mhz_whether_the_firmware_sleeps_or_spins(idle):
    board = board_with(f"""
        volatile uint32_t ticks;
        void on_tick(void) {{ ++ticks; }}
        int main(void) {{ CLOCK_168_MHZ; TICK_EVERY(168000); {idle}; }}
    """)
    board.sleep(10.0005)

    work = board.take_work()
    assert board.clock_hz == 168_000_000
    assert words(board, "ticks") == [10_000]
    assert work.awake_s / work.elapsed_s == pytest.approx(0 if idle == "SLEEP" else 1, abs=0.001)


def test_a_loop_that_counts_in_ram_is_not_skipped():
    board = board_with(r"""
        volatile uint32_t laps;
        int main(void) { __asm__ volatile("1: ldr r1, [%0]; adds r1, #1; str r1, [%0]; movs r1, #0; b 1b"
            :: "l"(&laps) : "r1"); }
    """)
    board.sleep(0.01)

    cycles_a_lap = 2 + 1 + 2 + 1 + 4
    assert words(board, "laps")[0] == pytest.approx(160_000 / cycles_a_lap, abs=10)


def test_priorities_and_masks_decide_the_order_of_handlers():
    board = board_with("""
        volatile char log[12], count;
        #define LOG(letter) log[count++] = letter
        #define PEND(interrupts) R(0xE000E200) = interrupts; __asm__ volatile("dsb; isb")
        void on_irq0(void) { LOG('('); PEND(2); LOG(')'); }
        void on_irq1(void) { LOG('1'); }
        void on_pendsv(void) { LOG('p'); }
        void on_svc(void) { R(0xE000ED04) = 1 << 28; __asm__ volatile("dsb; isb"); LOG('s'); }
        int main(void) {
            R(0xE000E100) = 3; R(0xE000E400) = 0x4080; R(0xE000ED20) = 0xF0 << 16;
            PEND(1);
            __asm__ volatile("msr basepri, %0" :: "r"(0x80)); PEND(3); LOG('b');
            __asm__ volatile("cpsid i; msr basepri, %0; wfi" :: "r"(0)); LOG('w');
            __asm__ volatile("cpsie i; isb; svc 0");
            SLEEP;
        }
    """)
    board.sleep(0.001)

    assert bytes(words(board, "log", "B")).rstrip(b"\0") == b"(1)1bw(1)sp"


def test_a_handler_leaves_the_interrupted_codes_floating_point_registers_alone():
    board = board_with("""
        volatile float total, other = 3; volatile uint32_t ticks;
        void on_tick(void) { other = other * 1.5f / (other + 7) + 1; ++ticks; }
        int main(void) { TICK_EVERY(333); float sum = 0; for (int i = 0; i < 4000; ++i) sum += i; total = sum;
            R(0xE000E010) = 0; SLEEP; }
    """)
    board.sleep(0.02)

    assert words(board, "ticks")[0] > 50
    assert words(board, "total", "f") == [sum(range(4000))]


@pytest.mark.parametrize("length_at", [-4, len(b"aeabi\0") + 1])
def test_build_attributes_of_no_length_do_not_hang_the_reader(length_at):
    elf = bytearray(image(FAULTS))
    position = elf.index(b"aeabi\0") + length_at
    elf[position : position + 4] = bytes(4)

    with pytest.raises(SetupError, match="damaged"):
        Board(chips()["stm32f4"], bytes(elf))


def test_code_runs_from_ram():
    board = board_with("""
        volatile uint32_t result, seed = 6;
        __attribute__((section(".data.code"), noinline)) uint32_t in_ram(uint32_t n) { return 7 * n; }
        uint32_t (*volatile call)(uint32_t) = in_ram;
        int main(void) { result = call(seed); SLEEP; }
    """)
    board.sleep(0.001)

    assert words(board, "result") == [42]


@pytest.mark.parametrize("address", [0x1, 0x08000100, 0x080F0001, 0x20010001, 0x30000001, 0x40000001, 0xFFFFFFF9])
def test_a_jump_to_anywhere_that_holds_no_code_is_a_crash(address):
    board = doing(1)
    board.boot(0.01)
    board.write_memory(board.program.symbols["filler"].address, address.to_bytes(4, "little"))

    with pytest.raises(FirmwareCrash, match="hard fault"):
        board.sleep(1)


def test_the_stack_peak_is_the_deepest_that_the_stack_pointer_went():
    board = board_with("""
        int main(void) { __asm__ volatile("sub sp, #4000; push {r0-r3}; add sp, #16; add sp, #4000"); SLEEP; }
    """)
    board.sleep(0.001)

    start_up_frames = board.take_work().stack_peak_bytes - 4016
    assert 0 <= start_up_frames <= 32


def test_an_array_of_variable_length_can_overflow_the_stack():
    board = board_with("""
        volatile uint32_t size = 130000, filler[1000];
        FUNCTION void fill(void) { volatile char local[size]; for (uint32_t i = 0; i < size; ++i) local[i] = 0; }
        int main(void) { filler[0] = 1; fill(); SLEEP; }
    """)
    with pytest.raises(FirmwareCrash, match="stack overflow in fill"):
        board.sleep(0.1)


def test_no_stack_peak_is_claimed_for_firmware_with_a_stack_of_unknown_bounds():
    board = board_with("""
        uint32_t task_stack[64];
        int main(void) {
            __asm__ volatile("msr psp, %0; msr control, %1; isb; push {r0}" :: "r"(task_stack + 64), "r"(2));
            SLEEP;
        }
    """)
    board.sleep(0.001)

    assert board.take_work().stack_peak_bytes == 0


def test_work_that_never_ends_counts_as_a_step():
    board = board_with("void on_tick(void) { for (;;) {} } int main(void) { TICK_EVERY(16000); SLEEP; }")
    board.sleep(0.011)

    assert board.take_work().step_cycles == pytest.approx(160_000, rel=0.01)


FAULTS = """
volatile uint32_t choice, filler[100];
FUNCTION void store(void) { R(0x30000000) = 1; }
FUNCTION void jump(void) { ((void (*)(void))filler[0])(); ++filler[0]; }
FUNCTION void trap(void) { __builtin_trap(); }
FUNCTION uint32_t recurse(uint32_t n) { volatile uint32_t kept[8] = {n}; return recurse(n + 1) ^ kept[0]; }
FUNCTION void hang(void) { R(0x40003000) = 0xCCCC; for (;;) {} }
FUNCTION void spi(void) { R(0x40013000) = 1; }
FUNCTION void capture(void) { ALL_CLOCKS_ON; R(0x40000418) = 1; }
FUNCTION void no_fpu(void) { R(0xE000ED88) = 0; __asm__ volatile("isb; vadd.f32 s0, s0, s0"); }
FUNCTION void reboot(void) { R(0xE000ED0C) = 0x05FA0004; for (;;) {} }
FUNCTION void stray(void) { TICK_EVERY(100); SLEEP; }
void (*volatile const actions[])() = {store, jump, trap, (void *)recurse, hang, spi, capture, no_fpu, reboot, stray};
int main(void) { while (R(0x20010000) > 9) {} actions[R(0x20010000)](); SLEEP; }
"""


def doing(action):
    """Return a board that is about to take one of the actions in FAULTS."""
    board = board_with(FAULTS)
    board.write_memory(0x20010000, action.to_bytes(4, "little"))
    return board


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (0, r"hard fault in store \(app.c:2\): it wrote to 0x30000000"),
        (1, r"hard fault in jump \(app.c:3\): it jumped to 0x00000000"),
        (2, r"hard fault in trap \(app.c:4\)"),
        (3, r"stack overflow in recurse \(app.c:5\)"),
        (4, r"watchdog reset the chip while the firmware was in hang \(app.c:6\)"),
        (7, r"hard fault in no_fpu \(app.c:9\): it used the FPU"),
        (8, r"resets the chip again and again, in reboot"),
        (9, r"no handler for exception 15"),
    ],
)
def test_a_crash_names_its_function_and_line(action, message):
    with pytest.raises(FirmwareCrash, match=message):
        doing(action).sleep(1)


@pytest.mark.parametrize(
    ("action", "message"), [(5, r"in spi \(app.c:7\) .* SPI1_CR1"), (6, r"in capture \(app.c:8\) .* TIM3_CCMR1")]
)
def test_what_is_not_modelled_is_refused_by_name_and_is_no_crash(action, message):
    with pytest.raises(TargetError, match=message) as raised:
        doing(action).sleep(1)
    assert not isinstance(raised.value, FirmwareCrash)


def test_the_watchdog_resets_the_chip_at_the_fast_end_of_its_oscillator():
    board = doing(4)
    board.survives_crashes = True
    board.sleep(0.5)

    assert board.restarts == 1
    assert board.reset_at_s == pytest.approx(4096 * 4 / 47_000, rel=1e-3)
