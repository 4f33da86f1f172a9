"""Sequential Huffman JPEG (ITU-T T.81), read to its quantised DCT coefficients and written back."""
