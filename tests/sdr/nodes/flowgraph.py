"""For GNU Radio's Python: SUB Source -> 2.4 MS/s -> stream tags of every type -> PUB Sink, with filter keys."""

import sys

if __name__ == "__main__":
    import pmt
    from gnuradio import blocks, filter, gr, zeromq

    arrays = [
        getattr(pmt, f"init_{kind}vector")(3, [1, 2, 3])
        for kind in ["u8", "s8", "u16", "s16", "u32", "s32", "u64", "s64", "f32", "f64", "c32", "c64"]
    ]
    scalars = [pmt.PMT_T, pmt.PMT_F, pmt.PMT_NIL, pmt.from_uint64(7), *map(pmt.to_pmt, ["text", 1, 2**40, 0.5, 1j])]
    nested = [pmt.to_pmt({"gain": 3, "more": {"a": 1}}), pmt.cons(*scalars[:2]), pmt.make_vector(2, arrays[0])]
    value = pmt.make_tuple(pmt.make_tuple(*arrays[:6]), pmt.make_tuple(*arrays[6:]), pmt.make_tuple(*scalars), *nested)

    size, graph = gr.sizeof_gr_complex, gr.top_block()
    source = zeromq.sub_source(size, 1, sys.argv[1], 100, True, -1, "bench")
    resampler = filter.rational_resampler_ccc(5, 4)
    tagged_zeros = blocks.tags_strobe(size, value, 50_000, pmt.intern("all"))
    adder = blocks.add_cc()
    sink = zeromq.pub_sink(size, 1, sys.argv[2], 100, True, -1, "bench")
    graph.connect(source, resampler, adder, sink)
    graph.connect(tagged_zeros, (adder, 1))
    graph.run()
