"""What Channel Access and pvAccess share: finding a name's server, and how records post their fields."""
