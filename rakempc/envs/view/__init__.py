"""What an onlooker sees, which is more than a policy may, and pictures of it."""
