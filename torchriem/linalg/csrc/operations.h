// Every operation of the kernel.
#pragma once

#include "operations/adam.h"
#include "operations/batch_norm.h"
#include "operations/congruence.h"
#include "operations/distances.h"
#include "operations/eigenpairs.h"
#include "operations/floors.h"
#include "operations/functions.h"
#include "operations/head.h"
#include "operations/mean_sums.h"
#include "operations/screen.h"
#include "operations/spd_mean.h"
