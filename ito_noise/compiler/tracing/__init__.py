"""Makes a graph by running code on stand-ins: tensors that hold no values, and record what is done to them."""
