version: v2
lint:
  use:
    - STANDARD
  except:
    # Python's generated imports follow the files' path, and `krylane` is the library's package.
    - PACKAGE_DIRECTORY_MATCH
breaking:
  use:
    - FILE
