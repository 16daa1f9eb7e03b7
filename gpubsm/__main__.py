from gpubsm.cli.main import main

raise SystemExit(main())
