/* oneDNN's inner product of bytes into int32, with the weights reordered ahead of time. */
#include <dnnl.h>
#include <stdlib.h>

void omp_set_num_threads(int);

#define TRY(call) if ((call) != dnnl_success) return NULL
#if DNNL_VERSION_MAJOR < 3
#define DESCRIBE(name, ...) \
    dnnl_memory_desc_t name##_held, *name = &name##_held; \
    TRY(dnnl_memory_desc_init_by_tag(name, 2, __VA_ARGS__))
#else
#define DESCRIBE(name, ...) \
    dnnl_memory_desc_t name; \
    TRY(dnnl_memory_desc_create_with_tag(&name, 2, __VA_ARGS__))
#endif

struct product {
    dnnl_primitive_t primitive;
    dnnl_stream_t stream;
    dnnl_exec_arg_t arguments[3];
};

struct product *product_create(long rows, long columns, long batch, int is_signed, void *t, void *x, void *y) {
    struct product *made = malloc(sizeof *made);
    dnnl_engine_t engine;
    dnnl_primitive_desc_t chosen, reordering;
    dnnl_primitive_t reorder;
    dnnl_memory_t plain, packed, input, output;
    dnnl_dims_t t_shape = {rows, columns}, x_shape = {batch, columns}, y_shape = {batch, rows};
    omp_set_num_threads(1);
    TRY(dnnl_engine_create(&engine, dnnl_cpu, 0));
    TRY(dnnl_stream_create(&made->stream, engine, dnnl_stream_default_flags));
    DESCRIBE(t_plain, t_shape, dnnl_s8, dnnl_ab);
    DESCRIBE(t_any, t_shape, dnnl_s8, dnnl_format_tag_any);
    DESCRIBE(x_plain, x_shape, is_signed ? dnnl_s8 : dnnl_u8, dnnl_ab);
    DESCRIBE(y_plain, y_shape, dnnl_s32, dnnl_ab);
#if DNNL_VERSION_MAJOR < 3
    dnnl_inner_product_desc_t wanted;
    TRY(dnnl_inner_product_forward_desc_init(&wanted, dnnl_forward_inference, x_plain, t_any, NULL, y_plain));
    TRY(dnnl_primitive_desc_create(&chosen, &wanted, NULL, engine, NULL));
#else
    TRY(dnnl_inner_product_forward_primitive_desc_create(
        &chosen, engine, dnnl_forward_inference, x_plain, t_any, NULL, y_plain, NULL));
#endif
    __auto_type t_best = dnnl_primitive_desc_query_md(chosen, dnnl_query_weights_md, 0);
    TRY(dnnl_memory_create(&plain, t_plain, engine, t));
    TRY(dnnl_memory_create(&packed, t_best, engine, DNNL_MEMORY_ALLOCATE));
    TRY(dnnl_memory_create(&input, x_plain, engine, x));
    TRY(dnnl_memory_create(&output, y_plain, engine, y));
    TRY(dnnl_reorder_primitive_desc_create(&reordering, t_plain, engine, t_best, engine, NULL));
    TRY(dnnl_primitive_create(&reorder, reordering));
    dnnl_exec_arg_t ends[] = {{DNNL_ARG_FROM, plain}, {DNNL_ARG_TO, packed}};
    TRY(dnnl_primitive_execute(reorder, made->stream, 2, ends));
    TRY(dnnl_stream_wait(made->stream));
    TRY(dnnl_primitive_create(&made->primitive, chosen));
    made->arguments[0] = (dnnl_exec_arg_t){DNNL_ARG_SRC, input};
    made->arguments[1] = (dnnl_exec_arg_t){DNNL_ARG_WEIGHTS, packed};
    made->arguments[2] = (dnnl_exec_arg_t){DNNL_ARG_DST, output};
    return made;
}

void product_run(struct product *made) {
    dnnl_primitive_execute(made->primitive, made->stream, 3, made->arguments);
    dnnl_stream_wait(made->stream);
}
