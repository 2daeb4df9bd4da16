"""Operations on an existing store: verifying, repairing, packing and removing."""
