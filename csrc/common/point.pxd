from libc.stdint cimport int32_t, int64_t


cdef extern from "common/point.h":
    ctypedef struct Point:
        int64_t molecule
        double time
        double position[3]
        int64_t line
        int32_t species
        int32_t flags
