"""Numbers with their errors, and the two ways in which errors move. It knows no physics."""
