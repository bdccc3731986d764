/* Schedules the threads of a launch, checks their memory accesses, and runs the instructions of a whole warp. */

#include <math.h>
#include <setjmp.h>
#include <stdlib.h>
#include <string.h>

#include "runtime.h"

/* In the order of FAULTS in machine.py. */
enum Fault { NONE, BAD_LOAD, BAD_STORE, MISALIGNED, BAD_SHARED, DIVISION, DIVERGED, TRAP };

typedef struct { u64 fault, site, program, thread, address, loaded, stored; } Report;

u64 *parameters, *executed;
u32 program_index, program_count, thread_count;

static Thread threads[1024], *current;
static _Alignas(16) u8 shared[1 << 18];
static u32 shared_bytes, range_count;
static u64 (*ranges)[2];
static Report *report;
static jmp_buf stop;

static _Noreturn void fail(enum Fault fault, u32 site, u64 address) {
    *report = (Report){fault, site, program_index, current->index, address};
    longjmp(stop, 1);
}

/* Memory */

static void *checked(u64 address, u32 bytes, u32 site, enum Fault outside) {
    if (address & (bytes - 1)) fail(MISALIGNED, site, address);
    for (u32 i = 0; i < range_count; i++)
        if (address >= ranges[i][0] && address < ranges[i][1] && bytes <= ranges[i][1] - address)
            return (void *)address;
    fail(outside, site, address);
}

void *load_global(u64 address, u32 bytes, u32 site) {
    report->loaded += bytes;
    return checked(address, bytes, site, BAD_LOAD);
}

void *store_global(u64 address, u32 bytes, u32 site) {
    report->stored += bytes;
    return checked(address, bytes, site, BAD_STORE);
}

void *access_shared(u32 address, u32 bytes, u32 site) {
    if (address & (bytes - 1)) fail(MISALIGNED, site, address);
    if ((u64)address + bytes > shared_bytes) fail(BAD_SHARED, site, address);
    return shared + address;
}

/* The copy may finish at any time before it is waited for, so also at once. */
void copy_async(u32 to, u64 from, u32 bytes, u32 present, u32 site) {
    void *target = memset(access_shared(to, bytes, site), 0, bytes);
    if (present) memcpy(target, load_global(from, present, site), present);
}

s64 divided_by_zero(u32 site) { fail(DIVISION, site, 0); }
void trap(u32 site) { fail(TRAP, site, 0); }

/* Numbers */

static u32 bits_of(f32 value) { return (Register){.f32 = {value}}.u32[0]; }

f32 from_f16(u16 bits) { return (union { u16 bits; _Float16 value; }){bits}.value; }
u16 to_f16(f32 value) { return (union { _Float16 value; u16 bits; }){value}.bits; }
f32 from_bf16(u16 bits) { return BITS((u32)bits << 16).f32[0]; }
u16 to_bf16(f32 value) { return isnan(value) ? 0x7fff : (bits_of(value) + 0x7fff + (bits_of(value) >> 16 & 1)) >> 16; }
f32 flush(f32 value) { return fpclassify(value) == FP_SUBNORMAL ? copysignf(0, value) : value; }

/* Moves the last bit, unless the result is a short number, so that no test relies on how a GPU approximates. */
f32 approximate(f32 value) {
    u32 bits = bits_of(value);
    return isnormal(value) && bits & 0xfff ? BITS(bits + (bits * 2654435761u >> 20) % 3 - 1).f32[0] : value;
}

/* Down for -1, towards zero for 0, up for 1. */
f32 round_directed(f64 exact, int direction) {
    f32 nearest = exact;
    int up = direction ? direction > 0 : exact < 0;
    return (up ? nearest < exact : nearest > exact) ? nextafterf(nearest, up ? INFINITY : -INFINITY) : nearest;
}

s64 to_signed(f64 value, int bits) {
    s64 largest = (1ull << (bits - 1)) - 1;
    return isnan(value) ? 0 : value >= largest ? largest : value <= -largest - 1 ? -largest - 1 : (s64)value;
}

u64 to_unsigned(f64 value, int bits) {
    u64 largest = ~0ull >> (64 - bits);
    return !(value > 0) ? 0 : value >= largest ? largest : (u64)value;
}

u32 permute(u32 low, u32 high, u32 selector) {
    Register bytes = {.u32 = {low, high}}, out;
    for (int i = 0; i < 4; i++, selector >>= 4)
        out.u8[i] = selector & 8 ? bytes.s8[selector & 7] >> 7 : bytes.u8[selector & 7];
    return out.u32[0];
}

u32 lookup3(u32 a, u32 b, u32 c, u32 table) {
    u32 out = 0;
    for (int row = 0; row < 8; row++)
        if (table >> row & 1) out |= (row & 4 ? a : ~a) & (row & 2 ? b : ~b) & (row & 1 ? c : ~c);
    return out;
}

u64 extract_bits(u64 value, u32 start, u32 length, int bits, int is_signed) {
    start &= 255, length &= 255;
    if (!length) return 0;
    if (start >= bits) return is_signed ? (s64)value >> 63 : 0;
    if (start + length > bits) length = bits - start;
    value <<= 64 - start - length;
    return is_signed ? (u64)((s64)value >> (64 - length)) : value >> (64 - length);
}

u64 insert_bits(u64 field, u64 base, u32 start, u32 length) {
    start &= 255, length &= 255;
    if (start > 63) return base;
    u64 mask = (length > 63 ? ~0ull : (1ull << length) - 1) << start;
    return (base & ~mask) | (field << start & mask);
}

u64 reverse_bits(u64 value, int bits) {
    u64 out = 0;
    for (int i = 0; i < bits; i++) out = out << 1 | (value >> i & 1);
    return out;
}

/* Instructions of a whole warp. Each comment lists what a lane leaves in `in`. */

#define EACH_LANE for (int lane = 0; lane < 32; lane++)

/* value, lane or distance, clamp and segment mask, kind */
void shuffle(Thread *warp) {
    EACH_LANE {
        u64 *in = warp[lane].in;
        int b = in[1] & 31, segment = in[2] >> 8 & 31, limit = (lane & segment) | (in[2] & 31 & ~segment);
        int from = in[3] == SHUFFLE_up ? lane - b : in[3] == SHUFFLE_down ? lane + b
                 : in[3] == SHUFFLE_bfly ? lane ^ b : (lane & segment) | (b & ~segment);
        int valid = in[3] == SHUFFLE_up ? from >= limit : from <= limit;
        warp[lane].out[0] = warp[valid ? from : lane].in[0];
        warp[lane].out[1] = valid;
    }
}

/* predicate, members */
void ballot(Thread *warp) {
    u32 votes = 0;
    EACH_LANE votes |= (u32)warp[lane].in[0] << lane;
    EACH_LANE warp[lane].out[0] = votes & warp[lane].in[1];
}

/* value extended to 64 bits, members, kind */
void reduce(Thread *warp) {
    EACH_LANE {
        s64 total = warp[lane].in[0];
        u64 kind = warp[lane].in[2];
        for (int other = 0; other < 32; other++) {
            if (other == lane || !(warp[lane].in[1] >> other & 1)) continue;
            s64 value = warp[other].in[0];
            total = kind == REDUCE_add ? total + value : kind == REDUCE_and ? total & value
                  : kind == REDUCE_or ? total | value : kind == REDUCE_xor ? total ^ value
                  : (kind == REDUCE_min) == (value < total) ? value : total;
        }
        warp[lane].out[0] = total;
    }
}

/* Where half `half` of a lane's register `matrix` lies in shared memory. */
static u16 *matrix_element(Thread *warp, int lane, int matrix, int half) {
    int along = lane % 4 * 2 + half, across = lane / 4, transposed = warp->in[2];
    u16 *row = access_shared(warp[8 * matrix + (transposed ? along : across)].in[0], 16, warp->site);
    return row + (transposed ? across : along);
}

/* address of a row, number of 8x8 matrices, transposed */
void load_matrix(Thread *warp) {
    EACH_LANE for (int m = 0; m < warp->in[1]; m++)
        warp[lane].out[m] = *matrix_element(warp, lane, m, 0) | (u32)*matrix_element(warp, lane, m, 1) << 16;
}

/* the same, and then the registers */
void store_matrix(Thread *warp) {
    EACH_LANE for (int m = 0; m < warp->in[1]; m++) for (int half = 0; half < 2; half++)
        *matrix_element(warp, lane, m, half) = warp[lane].in[3 + m] >> 16 * half;
}

static f32 element(u64 bits, int i, enum Element type) {
    Register r = BITS(bits);
    return type == ELEMENT_f16 ? from_f16(r.u16[i]) : type == ELEMENT_bf16 ? from_bf16(r.u16[i])
         : type == ELEMENT_s8 ? r.s8[i] : type == ELEMENT_u8 ? r.u8[i] : BITS(bits & ~0x1fff).f32[0];
}

/* 16xK by Kx8: the types of A and B as 8 A + B, the number n of B's registers, 4 of C, n of B, and 2 n of A */
void multiply_matrices(Thread *warp) {
    enum Element left = warp->in[0] / 8, right = warp->in[0] % 8;
    int count = warp->in[1], integers = left >= ELEMENT_s8, packed = integers ? 4 : left == ELEMENT_tf32 ? 1 : 2;
    f32 a[16][32], b[8][32];
    EACH_LANE for (int j = 0; j < count; j++) for (int i = 0; i < packed; i++) {
        u64 *in = warp[lane].in + 6;
        int k = (4 * j + lane % 4) * packed + i;
        b[lane / 4][k] = element(in[j], i, right);
        a[lane / 4][k] = element(in[count + 2 * j], i, left);
        a[lane / 4 + 8][k] = element(in[count + 2 * j + 1], i, left);
    }
    EACH_LANE for (int i = 0; i < 4; i++) {
        Register c = BITS(warp[lane].in[2 + i]);
        f64 sum = 0;
        for (int k = 0; k < 4 * packed * count; k++) sum += (f64)a[lane / 4 + i / 2 * 8][k] * b[lane % 4 * 2 + i % 2][k];
        warp[lane].out[i] = integers ? c.u32[0] + (s32)sum : bits_of(c.f32[0] + sum);
    }
}

/* Scheduling. Each warp runs as far ahead of the others as the barriers let it, which is what exposes a race. */

/* One of these threads that waits, or NULL. All that wait have to do so at the same instruction. */
static Thread *waiting(Thread *first, u32 count) {
    Thread *found = NULL;
    for (current = first; current < first + count; current++) {
        if (current->state == FINISHED) continue;
        if (found && found->site != current->site) fail(DIVERGED, current->site, 0);
        found = current;
    }
    return current = found;
}

static void run_to_barrier(void (*kernel)(Thread *), Thread *warp, int reverse) {
    for (;;) {
        EACH_LANE {
            current = warp + (reverse ? 31 - lane : lane);
            if (current->state != FINISHED) kernel(current);
        }
        if (!waiting(warp, 32) || current->state == AT_BARRIER) return;
        if (current->collective) current->collective(warp);
    }
}

/* sizes: the grid's programs, threads, registers a thread, bytes of shared memory, ranges, whether to run in
   reverse, and the start, stop and step of the programs to run */
void launch(void (*kernel)(Thread *), u64 *sizes, u64 *values, u64 (*allowed)[2], u64 *counts, Report *out) {
    program_count = sizes[0], thread_count = sizes[1], shared_bytes = sizes[3], range_count = sizes[4];
    parameters = values, ranges = allowed, executed = counts, report = out;
    u32 warps = thread_count / 32, reverse = sizes[5];
    Register *registers = calloc(thread_count * sizes[2], sizeof(Register));
    if (!setjmp(stop))
        for (u64 p = sizes[6]; p < sizes[7]; p += sizes[8]) {
            program_index = reverse ? program_count - 1 - p : p;
            memset(shared, 0xff, shared_bytes); /* NaN, for whoever reads before it is written. */
            for (u32 i = 0; i < thread_count; i++)
                threads[i] = (Thread){.registers = registers + i * sizes[2], .index = i, .lane = i % 32};
            do
                for (u32 w = 0; w < warps; w++)
                    run_to_barrier(kernel, threads + 32 * (reverse ? warps - 1 - w : w), reverse);
            while (waiting(threads, thread_count));
        }
    free(registers);
}
