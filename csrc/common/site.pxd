from libc.stdint cimport int32_t


cdef extern from "common/site.h":
    ctypedef struct Site:
        double position[3]
        int32_t code
