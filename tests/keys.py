"""Keys and certificates, made and used by python-ndn."""

import base64
import itertools
import os
import time
from datetime import UTC, datetime, timedelta

from Cryptodome.PublicKey import ECC, RSA
from ndn import encoding as enc
from ndn import security
from ndn.app_support.security_v2 import new_cert

KINDS = {
    "ecdsa": (lambda: ECC.generate(curve="P-256"), security.Sha256WithEcdsaSigner),
    "p384": (lambda: ECC.generate(curve="P-384"), security.Sha256WithEcdsaSigner),
    "rsa": (lambda: RSA.generate(2048), security.Sha256WithRsaSigner),
    "ed25519": (lambda: ECC.generate(curve="Ed25519"), security.Ed25519Signer),
}
ticks = itertools.count()


class Timed(enc.Signer):
    """Signs an Interest with a time that is later than the last, or `skew` seconds off."""

    def __init__(self, signer, skew=0):
        self.signer, self.skew = signer, skew

    def write_signature_info(self, info):
        self.signer.write_signature_info(info)
        info.signature_time = int((time.time() + self.skew) * 1000) + next(ticks)
        info.signature_nonce = int.from_bytes(os.urandom(8))

    def get_signature_value_size(self):
        return self.signer.get_signature_value_size()

    def write_signature_value(self, wire, contents):
        return self.signer.write_signature_value(wire, contents)


class Key:
    def __init__(self, identity, issuer=None, kind="ecdsa", days=(-1, 1)):
        generate, signer = KINDS[kind]
        private, self.name = generate(), f"{identity}/KEY/1"
        self.private = private.export_key(format="DER")
        self.signer = signer(self.name, self.private)
        self.timed = Timed(self.signer)
        dates = [datetime.now(UTC) + timedelta(days=offset) for offset in days]
        public = private.public_key().export_key(format="DER")
        issuer_id = enc.Component.from_str("issuer")
        self.certificate = bytes(new_cert(self.name, issuer_id, public, (issuer or self).signer, *dates)[1])

    def save(self, lab):
        """The files of the certificate and of the key, as ndnsec writes them."""
        return [lab.write("key", base64.encodebytes(part)) for part in (self.certificate, self.private)]
