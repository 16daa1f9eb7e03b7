from gpubsm._cli.main import main

raise SystemExit(main())
