/* Put before FFCx's code by vector_math.py. glibc says this itself only under -ffast-math, which
   would also hide the NaNs that we check for. */
#define VECTOR __attribute__((simd("notinbranch"), const, nothrow))
VECTOR double sin(double), cos(double), exp(double), log(double), pow(double, double);
#undef VECTOR
