use ring::rand::{SecureRandom, SystemRandom};
use ring::{digest, hmac};
use subtle::ConstantTimeEq;

use super::Secret;

/// Compares digests, so the time taken shows neither a matching prefix nor a matching length.
pub fn password_matches(password: &Secret, offered: &[u8]) -> bool {
    let hash = |bytes| digest::digest(&digest::SHA256, bytes);
    hash(password.expose()).as_ref().ct_eq(hash(offered).as_ref()).into()
}

/// Fresh random bytes for a handshake, which make its proofs useless in any other.
pub fn challenge() -> [u8; 32] {
    let mut bytes = [0; 32];
    SystemRandom::new().fill(&mut bytes).expect("getrandom works on any kernel with io_uring");
    bytes
}

/// Shows knowledge of `secret` without revealing it. The transcript must hold the verifier's
/// challenge and the prover's role, or the proof could be replayed or reflected.
pub fn prove(secret: &Secret, transcript: &[u8]) -> [u8; 32] {
    let mut proof = [0; 32];
    proof.copy_from_slice(hmac::sign(&key(secret), transcript).as_ref());
    proof
}

/// Checks a proof in constant time.
pub fn verify(secret: &Secret, transcript: &[u8], proof: &[u8]) -> bool {
    hmac::verify(&key(secret), transcript, proof).is_ok()
}

fn key(secret: &Secret) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, secret.expose())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_whole_password_matches() {
        let password = Secret::new("sesame");
        assert!(password_matches(&password, b"sesame"));
        for wrong in ["", "sesam", "sesame\0", "Sesame"] {
            assert!(!password_matches(&password, wrong.as_bytes()), "{wrong}");
        }
    }

    #[test]
    fn a_proof_holds_for_one_secret_and_one_transcript() {
        let (secret, transcript) = (Secret::new("ours"), challenge());
        let proof = prove(&secret, &transcript);
        assert!(verify(&secret, &transcript, &proof));
        assert!(!verify(&Secret::new("theirs"), &transcript, &proof));
        assert!(!verify(&secret, &challenge(), &proof));
        assert!(!verify(&secret, &transcript, &proof[..31]));
        assert!(!verify(&secret, &transcript, &[]));
    }
}
