"""RS256 tokens. Signing is slow, so the key and the tokens in bulk are kept between runs."""

import fcntl
import os
import sys
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.padding import PKCS1v15
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from soak.provider import encode, openssl
from soak.upstream import compact

ISSUER = "https://bench.test"
AUDIENCE = "bench"
USER = "user0"
CALLERS = 5_000
YEAR_2100 = 4_102_444_800


class Signer:
    def __init__(self) -> None:
        folder = Path(sys.prefix) / "tokens"
        folder.mkdir(exist_ok=True)
        private, self.public_file = folder / "private.pem", folder / "public.pem"
        self.stock = folder / "callers.txt"
        with self.stock.open("a") as lock:
            # Two first runs at once must not replace each other's key.
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not self.public_file.exists():
                openssl("genrsa", "-out", private, "2048")
                openssl("rsa", "-in", private, "-pubout", "-out", self.public_file)
        key = load_pem_private_key(private.read_bytes(), None)
        assert isinstance(key, RSAPrivateKey)
        self.key, self.private_file = key, private
        modulus = key.public_key().public_numbers().n.to_bytes(256)
        self.jwk = {"kty": "RSA", "alg": "RS256", "e": "AQAB", "n": encode(modulus)}
        self.usual = self.sign()

    def certificate(self) -> bytes:
        """The public key in a certificate, as DER, which is how RESTHeart takes it."""
        options = ["-subj", "/CN=bench", "-days", "3650", "-outform", "DER"]
        return openssl("req", "-x509", "-key", self.private_file, *options)

    def sign(self, **changes: object) -> str:
        claims = {"iss": ISSUER, "aud": AUDIENCE, "sub": USER, "exp": YEAR_2100}
        claims |= {"roles": ["user", "role1", "role2"], "account": USER, **changes}
        text = f"{encode(compact({'alg': 'RS256', 'typ': 'JWT'}))}.{encode(compact(claims))}"
        return f"{text}.{encode(self.key.sign(text.encode(), PKCS1v15(), SHA256()))}"

    def distinct(self, count: int) -> list[str]:
        """Each of another user. They share an account, where a case needs them to own something."""
        tokens = self.stock.read_text().split()
        if len(tokens) < count:
            print(f"signing {count - len(tokens)} tokens, to keep", file=sys.stderr)
            tokens += [self.sign(sub=f"user{number}") for number in range(len(tokens), count)]
            draft = self.stock.with_suffix(f".{os.getpid()}")
            draft.write_text("\n".join(tokens))
            draft.rename(self.stock)
        return tokens[:count]

    def bad(self) -> dict[str, str | None]:
        """Tokens that every contender with a check must refuse, by what is wrong with them."""
        other = self.sign(sub="someone-else")
        return {
            "no token": None,
            "a wrong signature": f"{other.rpartition('.')[0]}.{self.usual.rpartition('.')[2]}",
            "an expired token": self.sign(exp=1_000_000_000),
            "another issuer": self.sign(iss="https://other.test"),
            "another audience": self.sign(aud="other"),
            "another role": self.sign(roles=["guest"]),
        }
