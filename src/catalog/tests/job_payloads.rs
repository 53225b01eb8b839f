//! Tests that jobs queued by an earlier release can still be decoded.

use super::*;

#[test]
fn job_payloads_keep_their_stored_form() {
    fn check<P: JobPayload + PartialEq + std::fmt::Debug>(
        payload: P,
        kind: &str,
        prefix: &str,
        id: &[u8],
    ) {
        let subject = [prefix.as_bytes(), id].concat();
        assert_eq!((P::KIND, &payload.encode()), (kind, &subject));
        assert_eq!(P::decode(&subject), Ok(payload));
        assert!(P::decode(&subject[1..]).is_err());
    }
    let content = ContentId::from([1; 32]);
    let infohash = InfoHash::from([2; 20]);
    let import = ImportId::from([3; 16]);
    check(AnnouncePayload(AnnouncementSubject::Files(content)), "announce", "f", &[1; 32]);
    check(AnnouncePayload(AnnouncementSubject::Collections(infohash)), "announce", "c", &[2; 20]);
    check(AnnouncePayload(AnnouncementSubject::Gateway), "announce", "g", &[]);
    check(ReplicatePayload(FileOrTorrentHash::Content(content)), "replicate", "r", &[1; 32]);
    check(ReplicatePayload(FileOrTorrentHash::Torrent(infohash)), "replicate", "r", &[2; 20]);
    check(ThumbnailPayload(content), "thumbnail", "", &[1; 32]);
    check(TranscodePayload(content), "transcode", "", &[1; 32]);
    check(ImportPayload(import), "import", "", &[3; 16]);
    check(MirrorPayload(import), "mirror", "", &[3; 16]);
}
