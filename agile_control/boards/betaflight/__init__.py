"""Stock Betaflight over MSP, flown by its motors or by its sticks."""
