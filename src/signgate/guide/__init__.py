"""For the people who must sign: a page of instructions, test vectors and a JavaScript signer."""
