/** The round of SipHash, which does all of HashX's mixing (docs/hashx.md, "Keys"). */

/** Four words of 64 bits. */
export type Four = readonly [bigint, bigint, bigint, bigint]

/** Sⁿ. The rotations are spelled out because V8 then keeps the words in registers, and is ten times as fast. */
export const rounds = (n: number, a: bigint, b: bigint, c: bigint, d: bigint): Four => {
  for (let round = 0; round < n; round++) {
    a = BigInt.asUintN(64, a + b)
    b = BigInt.asUintN(64, ((b << 13n) | (BigInt.asUintN(64, b) >> 51n)) ^ a)
    a = BigInt.asUintN(64, (a << 32n) | (a >> 32n))
    c = BigInt.asUintN(64, c + d)
    d = BigInt.asUintN(64, ((d << 16n) | (BigInt.asUintN(64, d) >> 48n)) ^ c)
    a = BigInt.asUintN(64, a + d)
    d = BigInt.asUintN(64, ((d << 21n) | (d >> 43n)) ^ a)
    c = BigInt.asUintN(64, c + b)
    b = BigInt.asUintN(64, ((b << 17n) | (b >> 47n)) ^ c)
    c = BigInt.asUintN(64, (c << 32n) | (c >> 32n))
  }
  return [a, b, c, d]
}
