"""Everything that touches the outside: commands, configs, processes, sockets, radios, files and views."""
