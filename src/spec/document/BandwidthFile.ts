/** What a bandwidth scanner tells an authority (bandwidth-file-spec §2). Its lines have no keywords. */
import * as Either from "effect/Either"
import * as Schema from "effect/Schema"
import { type Reader, reject, type Writer } from "./Cursor.ts"
import * as Document from "./Document.ts"
import * as Time from "./Time.ts"
import * as Value from "./Value.ts"

type Pairs = Readonly<Record<string, string>>

/** Values by the names that the file gives them. Numbers are numbers, and times are ms since the epoch. */
export type Details = Readonly<Record<string, string | number>>

/** One relay's line. */
export interface Measurement {
  readonly fingerprint: string
  /** In kilobytes a second. */
  readonly bandwidth: number
  readonly nickname: string | undefined
  readonly ed25519Identity: Uint8Array | undefined
  /** Every other pair, which each scanner chooses. */
  readonly details: Details
}

/** A bandwidth file of any version. */
export interface BandwidthFile {
  /** The time of the latest measurement. */
  readonly timestamp: number
  /** `version`, `software`, `file_created` and so on. Version 1.0 has none. */
  readonly headers: Details
  readonly entries: ReadonlyArray<Measurement>
}

const seconds = Value.uint(Time.LAST / 1000)
const key = Value.base64(32, "bare")
const pairs = Value.pairs(Value.matching(/^[!-~]*$/, "printable ASCII"))

const TIMES = ["time", "earliest_bandwidth", "latest_bandwidth", "file_created", "generator_started"]

const typedValue = (name: string, text: string): string | number => {
  if (TIMES.includes(name)) return Either.getOrElse(Value.parse(Value.isoTime, text), () => text)
  // A version such as 1.10 only looks like a number.
  const number = /^-?\d/.test(text) && !name.endsWith("version") ? Number(text) : NaN
  return Number.isFinite(number) ? number : text
}

const typed = (record: Pairs): Details =>
  Object.fromEntries(Object.entries(record).map(([name, text]) => [name, typedValue(name, text)]))

const untyped = (record: Details = {}): Pairs =>
  Object.fromEntries(
    Object.entries(record).map(([name, value]) => [
      name,
      typeof value === "number" && TIMES.includes(name) ? Value.isoTime.print(value) : String(value),
    ]),
  )

const type = (): Schema.Schema<BandwidthFile> => {
  const details = Value.sampled(
    Schema.Record({ key: Schema.String, value: Schema.Union(Schema.String, Schema.Finite) }),
    (fc) =>
      fc.dictionary(fc.stringMatching(/^x_[a-z]+$/), fc.oneof(fc.integer(), fc.stringMatching(/^[a-z]*$/)), {
        noNullPrototype: true,
      }),
  )
  const measurement = Schema.Struct({
    fingerprint: Value.hexDigest.type(),
    bandwidth: Value.uint().type(),
    nickname: Schema.UndefinedOr(Value.nickname.type()),
    ed25519Identity: Schema.UndefinedOr(key.type()),
    details,
  })
  return Schema.Struct({
    timestamp: Value.time.type(),
    headers: details,
    entries: Value.arrayType(measurement),
  })
}

const readMeasurement = (reader: Reader): Measurement => {
  const { node_id: id, bw, nick, master_key_ed25519: identity, ...details } = pairs.read(reader)
  if (id === undefined || bw === undefined) return reject("a relay's line needs node_id and bw")
  return {
    fingerprint: Value.hexDigest.parse(id.replace(/^\$/, "")),
    bandwidth: Value.uint().parse(bw),
    nickname: nick === undefined ? undefined : Value.nickname.parse(nick),
    ed25519Identity: identity === undefined ? undefined : key.parse(identity),
    details: typed(details),
  }
}

const read = (reader: Reader): BandwidthFile => {
  if (reader.done || reader.more() || !/^\d+$/.test(reader.keyword)) reject("does not start with a timestamp")
  const timestamp = seconds.parse(reader.keyword) * 1000
  const headers = new Map<string, string>()
  const entries: Array<Measurement> = []
  let isHeader = true
  for (reader.advance(); !reader.done; reader.advance()) {
    reader.at = reader.start
    const line = reader.rest()
    // Some scanners ended the header with four signs, and version 1.0 has no end to it.
    const isEnd = /^={4,5}$/.test(line)
    isHeader &&= !isEnd && !/(?:^| )(?:bw|node_id)=/.test(line)
    if (isHeader) {
      const [, name, value] = /^([\w-]+)=([^]*)$/.exec(reader.unicode(line)) ?? Value.isNot(line, "key=value")
      headers.set(name!, value!)
    } else if (!isEnd) {
      reader.at = reader.start
      reader.tolerating(() => entries.push(readMeasurement(reader)))
    }
  }
  return { timestamp, headers: typed(Object.fromEntries(headers)), entries }
}

const write = (writer: Writer, { timestamp, headers, entries = [] }: BandwidthFile): void => {
  writer.line(String(Math.floor(timestamp / 1000)))
  const lines = Object.entries(untyped(headers)).sort(
    ([a], [b]) => Number(b === "version") - Number(a === "version"),
  )
  for (const [name, value] of lines) writer.line(`${name}=${value}`)
  if (lines.length > 0) writer.line("=====")
  for (const { fingerprint, bandwidth, nickname, ed25519Identity, details } of entries) {
    pairs.write(writer, {
      ...untyped(details),
      node_id: `$${fingerprint}`,
      bw: String(bandwidth),
      ...(nickname && { nick: nickname }),
      ...(ed25519Identity && { master_key_ed25519: key.print(ed25519Identity) }),
    })
    writer.endItem()
  }
}

/** A bandwidth file of any version. */
export const BandwidthFile: Document.Format<BandwidthFile> = Document.make("BandwidthFile", {
  opening: "",
  type,
  read,
  write,
})
