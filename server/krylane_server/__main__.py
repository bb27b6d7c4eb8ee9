from krylane_server.cli import main

raise SystemExit(main())
