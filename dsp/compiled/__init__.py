"""What hot loops are made of: the compiler's decorator and cache, eight-lane vectors, an FFT and trigonometry."""
