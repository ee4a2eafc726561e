
/* The measured disturbances: $disturbance_names
   Give one row for now, or a forecast from now on. It holds until the next call, and is mid-range at first. */
#define ${name}_DISTURBANCES $disturbances
void ${name}_set_disturbance(${name}_workspace *w, const ${name}_real *disturbance, int rows);
