/** The exits' resolver (RFC 1035). It knows `.test` and nothing else, so no query leaves the machine. */

const TYPE = { A: 1, PTR: 12, AAAA: 28 }
const HEADER = 12
const NAME_ERROR = 3
const TTL = 300

const wireName = (name: string) =>
  Buffer.concat([...name.split("."), ""].map((label) => Buffer.from([label.length, ...Buffer.from(label)])))

/** The records of a name by type, or `undefined` if it does not exist. */
const zone = (name: string): Record<number, Buffer> | undefined => {
  if (name === "ipv6.test") return { [TYPE.AAAA]: Buffer.from([...new Uint8Array(15), 1]) }
  if (name.endsWith(".test")) return { [TYPE.A]: Buffer.from([127, 0, 0, 1]) }
  if (name.endsWith(".arpa")) return { [TYPE.PTR]: wireName("origin.test") }
  return undefined
}

/** The name that a query asks about, and where it ends. Throws on a query that is cut short. */
export const questionOf = (query: Buffer) => {
  const labels: Array<string> = []
  let at = HEADER
  for (let length; (length = query.readUInt8(at++)) > 0; at += length) {
    labels.push(query.toString("latin1", at, at + length))
  }
  return { name: labels.join(".").toLowerCase(), at }
}

export const answer = (query: Buffer) => {
  const { at, name } = questionOf(query)
  const type = query.readUInt16BE(at)
  const records = zone(name)
  const data = records?.[type]
  const words = (...values: Array<number>) =>
    Buffer.from(values.flatMap((value) => [value >> 8, value & 255]))
  return Buffer.concat([
    words(query.readUInt16BE(0), 0x8580 | (records ? 0 : NAME_ERROR), 1, data ? 1 : 0, 0, 0),
    query.subarray(HEADER, at + 4),
    ...(data ? [words(0xc000 | HEADER, type, 1, 0, TTL, data.length), data] : []),
  ])
}
