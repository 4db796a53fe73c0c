"""Settings that are part of JAX's cache keys.

They are made on import. One that is made later, such as inside the user's first ``jit``, makes JAX
compile everything a second time.
"""

import jax

as_written = jax.make_user_context(False)
"""Set while a function is read: the search for a limit compares values, which is not analytic."""
