import jax

import jaxmc

jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
# One tuned device for each of pytest's workers. test_devices.py covers other set-ups.
jax.config.update("jax_num_cpu_devices", 1)
jaxmc.use_all_cores()
