import * as Bytes from "../../src/spec/Bytes.ts"

/** A seed or challenge of the known answers. */
export const seedOf = (seed: string | number): Uint8Array =>
  typeof seed === "string" ? Bytes.fromLatin1(seed) : new Uint8Array(Uint32Array.of(seed).buffer)

export const solutionOf = (indices: ReadonlyArray<number>) => new Uint8Array(Uint16Array.from(indices).buffer)
