/* Memory, the registers of peripherals, and the order of their events. */
#include "board.h"

/* The regions of a Cortex-M's address map. Each word of a bit-band alias is one bit of the region below it. */
#define PERIPHERALS 0x40000000u
#define PERIPHERALS_SIZE 0x20000000u
#define SYSTEM 0xE0000000u
#define SYSTEM_SIZE 0x100000u
#define RAM_ALIAS 0x22000000u
#define PERIPHERAL_ALIAS 0x42000000u
#define ALIAS_SIZE 0x02000000u

/* The factory's data: the STM32F4's system memory, and the nRF51's FICR and UICR. */
#define STM32_FACTORY 0x1FFF0000u
#define NRF_FACTORY 0x10000000u
#define FACTORY_SIZE 0x10000u

/* The STM32F4's buses. An access through an APB bridge waits about two of that bus's cycles. */
#define APB2 0x40010000u
#define AHB1 0x40020000u
enum { BRIDGE_CYCLES = 2 };

extern const peripheral_type PERIPHERAL_TYPES;
static const peripheral_type *const types[] = {PERIPHERAL_TYPE_ADDRESSES};

/* Returns the host's address of some bytes of flash or RAM, or NULL. The flash is also at address 0. */
uint8_t *memory_at(board *b, uint32_t address, uint32_t size)
{
    for (const memory *m = b->set.memories; m < b->set.memories + MEMORIES; ++m) {
        const uint32_t offset = m == &b->set.memories[FLASH] && address < m->size ? address : address - m->start;
        if (offset < m->size && size <= m->size - offset) {
            return m->bytes + offset;
        }
    }
    return NULL;
}

peripheral *peripheral_at(board *b, uint32_t address)
{
    for (peripheral *p = b->peripherals; p < b->peripherals + b->peripheral_count; ++p) {
        if (address - p->at.base < p->at.size) {
            return p;
        }
    }
    return NULL;
}

void schedule(peripheral *p, ticks due)
{
    board *b = p->board;
    p->due = due;
    if (!p->is_timed && due != NEVER) {
        p->is_timed = true;
        b->timed[b->timed_count++] = p;
    }
    b->next_due = MIN(b->next_due, due);
    b->attention = MIN(b->attention, due);
}

/* Each event happens at its own time, although the processor may be up to a block further on. */
void run_due_events(board *b)
{
    const ticks now = b->seen.now;
    while (b->next_due <= now) {
        peripheral *first = NULL;
        b->next_due = b->line.arrives_at;
        for (uint32_t i = 0; i < b->timed_count; ++i) {
            if (b->timed[i]->due < b->next_due) {
                first = b->timed[i];
                b->next_due = first->due;
            }
        }
        if (b->next_due > now) {
            break;
        }
        b->seen.now = b->next_due;
        ++b->effects;
        if (first) {
            first->due = NEVER;
            first->type->advance(first);
        } else {
            line_deliver(b);
        }
    }
    b->seen.now = now;
}

/* Call this before and after a clock changes its rate. */
void peripherals_advance(board *b)
{
    for (peripheral *p = b->peripherals; p < b->peripherals + b->peripheral_count; ++p) {
        if (p->type->advance) {
            p->type->advance(p);
        }
    }
}

void peripheral_reset(peripheral *p)
{
    for (uint32_t line = 0; line < MOST_LINES; ++line) {
        interrupt_line(p, line, false);
    }
    memset(p->state, 0, sizeof p->state);
    p->due = NEVER;
    for (const register_row *row = p->type->registers; row->count != 0; ++row) {
        for (uint32_t word = row->offset / 4; word < row->offset / 4 + row->count; ++word) {
            p->words[word] = row->reset;
            p->rows[word] = (uint8_t)(row - p->type->registers + 1);
        }
    }
    if (p->type->reset) {
        p->type->reset(p);
    }
}

/* Returns the peripheral that answers at an address. One whose clock is off does not, as on the chip. */
static peripheral *answering(board *b, uint32_t address)
{
    peripheral *p = peripheral_at(b, address);
    if (!p || p->rows[(address - p->at.base) / 4] == 0) {
        cpu_stop(b, STOP_UNMODELLED_REGISTER, address);
        return NULL;
    }
    if (p->at.gate_offset != 0 && !(REG(b->clock_control, p->at.gate_offset) & BIT(p->at.gate_bit))) {
        b->seen.gated_address = address;
        return NULL;
    }
    return p;
}

static uint32_t mask_of(uint32_t size)
{
    return size >= 4 ? UINT32_MAX : BIT(8 * size) - 1;
}

uint32_t bus_read(board *b, uint32_t address, uint32_t size)
{
    uint32_t value = 0;
    const uint8_t *bytes = address < PERIPHERALS ? memory_at(b, address, size) : NULL;
    peripheral *p = bytes ? NULL : answering(b, address);
    if (bytes) {
        memcpy(&value, bytes, size);
    } else if (p) {
        const uint32_t offset = (address - p->at.base) & ~3u;
        value = (p->type->read ? p->type->read(p, offset) : REG(p, offset)) >> 8 * (address % 4);
    }
    return value & mask_of(size);
}

void bus_write(board *b, uint32_t address, uint32_t size, uint32_t value)
{
    ++b->effects;
    if (address < PERIPHERALS) {
        uint8_t *bytes = address >= b->set.memories[RAM].start ? memory_at(b, address, size) : NULL;
        if (bytes) {
            memcpy(bytes, &value, size);
        } else {
            cpu_stop(b, STOP_BAD_WRITE, address);
        }
        return;
    }
    peripheral *p = answering(b, address);
    if (!p) {
        return;
    }
    const uint32_t offset = (address - p->at.base) & ~3u;
    const uint32_t shift = 8 * (address % 4);
    const uint32_t word = (REG(p, offset) & ~(mask_of(size) << shift)) | (value & mask_of(size)) << shift;
    if (word & p->type->registers[p->rows[offset / 4] - 1].refused) {
        cpu_stop(b, STOP_UNMODELLED_SETTING, address);
    } else if (p->type->write) {
        p->type->write(p, offset, word);
    } else {
        REG(p, offset) = word;
    }
    if (p->type->level) {
        probes_sample(b);
    }
}

static void begin_access(board *b, uint32_t address)
{
    if (address >= PERIPHERALS && address < AHB1) {
        cpu_spend(b, (uint32_t)(BRIDGE_CYCLES * b->bus_ticks[address >= APB2] / b->seen.cycle_ticks));
    }
    run_due_events(b);
}

static bool is_alias(const board *b, uint32_t address)
{
    return !b->set.is_m0 && (address - RAM_ALIAS < ALIAS_SIZE || address - PERIPHERAL_ALIAS < ALIAS_SIZE);
}

static uint32_t aliased_word(uint32_t address)
{
    return (address & 0xF0000000u) + (address % ALIAS_SIZE / 32 & ~3u);
}

static uint32_t processor_read(board *b, uint32_t address, uint32_t size)
{
    begin_access(b, address);
    return is_alias(b, address) ? FIELD(bus_read(b, aliased_word(address), 4), address / 4 % 32, 1)
                                : bus_read(b, address, size);
}

static void processor_write(board *b, uint32_t address, uint32_t size, uint32_t value)
{
    begin_access(b, address);
    if (is_alias(b, address)) {
        const uint32_t bit = BIT(address / 4 % 32);
        const uint32_t others = bus_read(b, aliased_word(address), 4) & ~bit;
        bus_write(b, aliased_word(address), 4, value & 1 ? others | bit : others);
    } else {
        bus_write(b, address, size, value);
    }
}

static uint64_t on_read(void *handle, uint64_t offset, unsigned size, const window *w)
{
    return processor_read(w->board, w->start + (uint32_t)offset, size);
}

static void on_write(void *handle, uint64_t offset, unsigned size, uint64_t value, const window *w)
{
    processor_write(w->board, w->start + (uint32_t)offset, size, (uint32_t)value);
}

bool bus_attach(board *b)
{
    const uint32_t regions[WINDOWS][2] = {
        {PERIPHERALS, PERIPHERALS_SIZE},
        {SYSTEM, SYSTEM_SIZE},
        {b->set.is_m0 ? NRF_FACTORY : STM32_FACTORY, FACTORY_SIZE},
        {RAM_ALIAS, b->set.is_m0 ? 0 : ALIAS_SIZE},
    };
    const engine *e = &b->set.engine;
    for (int i = 0; i < WINDOWS; ++i) {
        window *w = &b->windows[i];
        const uint32_t size = regions[i][1];
        *w = (window){b, regions[i][0]};
        if (size != 0 && e->mmio_map(e->handle, w->start, size, (void *)on_read, w, (void *)on_write, w) != UC_ERR_OK) {
            return false;
        }
    }
    return true;
}

/* Adds a peripheral, whose type is at this position among PERIPHERAL_TYPES. */
EXPORT void board_add(board *b, uint32_t type, const placement *at)
{
    peripheral *p = &b->peripherals[b->peripheral_count++];
    p->board = b;
    p->type = types[type];
    p->at = *at;
}
