"""How a target can fetch from a small table for many rows at once. Each way is a microkernel.

microkernel     target    sums                         instruction    entries
table/permute   AVX-512   16 bits, for 8-bit x         vpermw         32
                          float32 and 32 bits          vpermi2ps      32
                          64 bits                      vpermi2pd      16
                AVX2      float32 and 32 bits          vpermps        8
table/digits    AVX2      16 bits, as two digits       pshufb         16
table/tbl       NEON      16 or 32 bits                tbl            16
table/memory    any       any                          a load         32
"""
