/* What a translated kernel and the runtime share. */

typedef unsigned long long u64;
typedef long long s64;
typedef unsigned u32;
typedef int s32;
typedef unsigned short u16;
typedef short s16;
typedef unsigned char u8;
typedef signed char s8;
typedef float f32;
typedef double f64;

/* A register, as each type. The parts of a packed value are the elements of these arrays. */
typedef union {
    u64 u64[1]; s64 s64[1]; f64 f64[1];
    u32 u32[2]; s32 s32[2]; f32 f32[2];
    u16 u16[4]; s16 s16[4];
    u8 u8[8]; s8 s8[8];
} Register;

enum State { RUNNING, AT_COLLECTIVE, AT_BARRIER, FINISHED };

typedef struct Thread {
    Register *registers;
    void *resume;
    enum State state;
    u32 index, lane, site;
    /* An instruction of the whole warp runs once, when every lane has left its operands here. */
    void (*collective)(struct Thread *warp);
    u64 in[12];
    u32 out[4];
} Thread;

extern u64 *parameters, *executed;
extern u32 program_index, program_count, thread_count;

/* `site` is the number of the instruction, for the report of a fault. */
void *load_global(u64 address, u32 bytes, u32 site);
void *store_global(u64 address, u32 bytes, u32 site);
void *access_shared(u32 address, u32 bytes, u32 site);
void copy_async(u32 to, u64 from, u32 bytes, u32 present, u32 site);
s64 divided_by_zero(u32 site);
void trap(u32 site);

f32 from_f16(u16), from_bf16(u16), approximate(f32), flush(f32), round_directed(f64, int direction);
u16 to_f16(f32), to_bf16(f32);
s64 to_signed(f64, int bits);
u64 to_unsigned(f64, int bits);
u32 permute(u32 low, u32 high, u32 selector), lookup3(u32, u32, u32, u32 table);
u64 extract_bits(u64 value, u32 start, u32 length, int bits, int is_signed);
u64 insert_bits(u64 field, u64 base, u32 start, u32 length), reverse_bits(u64, int bits);

void shuffle(Thread *), ballot(Thread *), reduce(Thread *);
void load_matrix(Thread *), store_matrix(Thread *), multiply_matrices(Thread *);

enum Shuffle { SHUFFLE_up, SHUFFLE_down, SHUFFLE_bfly, SHUFFLE_idx };
enum Reduction { REDUCE_add, REDUCE_min, REDUCE_max, REDUCE_and, REDUCE_or, REDUCE_xor };
enum Element { ELEMENT_f16, ELEMENT_bf16, ELEMENT_tf32, ELEMENT_s8, ELEMENT_u8 };

#define BITS(value) ((Register){.u64 = {value}})
#define WAIT(why, n) { t->resume = &&resume##n; t->site = n; t->state = why; return; } resume##n:;
