"""The work behind the public methods: check the arguments, call the core, label the answer."""
