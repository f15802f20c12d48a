/** Text files as editors save them. */

/** The encoding that a file's first bytes show. UTF-16 without a byte-order mark shows by its zeros. */
export const encodingOf = ([a, b, c, d]: Uint8Array): "utf-8" | "utf-16le" | "utf-16be" => {
  if ((a === 0xff && b === 0xfe) || (a && b === 0 && c && d === 0)) return "utf-16le"
  if ((a === 0xfe && b === 0xff) || (a === 0 && b && c === 0 && d)) return "utf-16be"
  return "utf-8"
}

/** A file's text, from UTF-8 or UTF-16, with no byte-order mark and with LF for every line ending. */
export const decodeTextFile = (bytes: Uint8Array): string =>
  new TextDecoder(encodingOf(bytes)).decode(bytes).replace(/\r\n?/g, "\n")
