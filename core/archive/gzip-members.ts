// A shard is a series of gzip members, which any gzip reader takes as one stream. Each member gives its
// own length in a header field, so that we can inflate it in one call and in bounded memory.

/** The most that one member holds before compression. */
export const MEMBER_BYTES = 1024 * 1024;

/** What a reader accepts. It is more, so that a later release may write larger members. */
export const MAX_MEMBER_BYTES = 16 * 1024 * 1024;

/** Magic, deflate, "has extra field", no time, unknown OS; then the extra field `Bn`, of four bytes. */
const SIGNATURE = Buffer.from([0x1f, 0x8b, 8, 4, 0, 0, 0, 0, 0, 255, 8, 0, 0x42, 0x6e, 4, 0]);
const PLAIN_HEADER_BYTES = 10;
export const MEMBER_HEADER_BYTES = SIGNATURE.length + 4;

/** Puts our header on what zlib's `gzip` made. */
export function toMember(gzipped: Buffer): Buffer {
  const member = Buffer.allocUnsafe(MEMBER_HEADER_BYTES + gzipped.length - PLAIN_HEADER_BYTES);
  member.set(SIGNATURE);
  member.writeUInt32LE(member.length, SIGNATURE.length);
  gzipped.copy(member, MEMBER_HEADER_BYTES, PLAIN_HEADER_BYTES);
  return member;
}

/** The length of the member that starts with `header`, or undefined if another program wrote it. */
export function memberLength(header: Buffer): number | undefined {
  const ours = header.length >= MEMBER_HEADER_BYTES && header.subarray(0, SIGNATURE.length).equals(SIGNATURE);
  return ours ? header.readUInt32LE(SIGNATURE.length) : undefined;
}
