/* Where a molecule is in continuous space. Cython checks SITE in smeagol_cli/motion/engine.py against this. */
#ifndef SMEAGOL_SITE_H
#define SMEAGOL_SITE_H

#include <stdint.h>

typedef struct {
    double position[3]; /* nm */
    int32_t code;       /* Names the region. With a molecule's form, it gives the species and compartment. */
} Site;

#endif
