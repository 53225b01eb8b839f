//! Times SHA-256 and AES-256-CTR in aws-lc-rs, which the gateway uses, and in the `sha2` and `aes`
//! crates, which are the usual alternatives.

use std::{hint::black_box, time::Instant};

use aes::cipher::{KeyIvInit, StreamCipher};
use aws_lc_rs::{
    cipher::{AES_256, EncryptingKey, EncryptionContext, UnboundCipherKey},
    digest::{SHA256, digest},
};
use serde_json::{Value, json};
use sha2::Digest;

const PIECE_SIZE: usize = 2 << 20;
const KEY: [u8; 32] = [7; 32];

/// Measures how many seconds each library takes to hash and to encrypt `count` pieces.
pub fn run(count: usize) -> Value {
    let mut piece = vec![1; PIECE_SIZE];
    let mut copy = piece.clone();
    encrypt_with_aws_lc(&mut piece);
    encrypt_with_aes_crate(&mut copy);
    assert!(piece == copy, "the two libraries must do the same work");
    let mut time = |work: fn(&mut [u8])| {
        let started = Instant::now();
        (0..count).for_each(|_| work(black_box(&mut piece)));
        started.elapsed().as_secs_f64()
    };
    json!({
        "bytes": count * PIECE_SIZE,
        "hash": time(|piece| _ = black_box(digest(&SHA256, piece))),
        "sha2": time(|piece| _ = black_box(sha2::Sha256::digest(piece))),
        "encrypt": time(encrypt_with_aws_lc),
        "aes": time(encrypt_with_aes_crate),
    })
}

fn encrypt_with_aws_lc(piece: &mut [u8]) {
    let key = UnboundCipherKey::new(&AES_256, &KEY).and_then(EncryptingKey::ctr);
    let counter = EncryptionContext::Iv128([0; 16].into());
    key.and_then(|key| key.less_safe_encrypt(piece, counter)).expect("the key has 32 bytes");
}

fn encrypt_with_aes_crate(piece: &mut [u8]) {
    ctr::Ctr128BE::<aes::Aes256>::new(&KEY.into(), &[0; 16].into()).apply_keystream(piece);
}
