/** Bridge lines, as torrc writes them: `[transport] IP:port [fingerprint] [key=value ...]`. */
import * as Arbitrary from "effect/Arbitrary"
import * as Either from "effect/Either"
import * as ParseResult from "effect/ParseResult"
import * as Schema from "effect/Schema"
import * as Address from "./Address.ts"
import * as Bytes from "./Bytes.ts"
import { FormatError } from "./FormatError.ts"

/** A relay that is not in the directory, to enter the network by. */
export interface Bridge {
  readonly endpoint: Address.Endpoint
  /** In upper-case hexadecimal. Without one, whoever answers at the address is taken for the bridge. */
  readonly fingerprint: string | undefined
  readonly transport:
    { readonly name: string; readonly arguments: Readonly<Record<string, string>> } | undefined
}

/** pt-spec §3.1. */
export const TRANSPORT_NAME: RegExp = /^[a-zA-Z_]\w*$/

/** The two fields of SOCKS 5 credentials hold this much. */
const MAX_ARGUMENT_BYTES = 2 * 255
const DEFAULT_PORT = 443

/** A transport's arguments, as they travel in SOCKS credentials (pt-spec §3.5). */
export const packArguments = (values: Readonly<Record<string, string>>): Uint8Array =>
  Bytes.fromUtf8(
    Object.entries(values)
      // Like C tor, and unlike the specification, this leaves "=" alone: transports split at the first.
      .map(([key, value]) => `${key}=${value}`.replace(/[\\;]/g, "\\$&"))
      .join(";"),
  )

const fail = (problem: string): Either.Either<never, FormatError> =>
  Either.left(new FormatError({ message: `the bridge line ${problem}` }))

/** A "#" inside an argument, as in a URL, starts no comment. Zero-width characters come along from web pages. */
const bare = (line: string): string =>
  line
    .replace(/\p{Cf}/gu, "")
    .replace(/^([^=#]*)#.*|\s#.*/, "$1")
    .trim()

/** Reads a line, with or without the keyword `Bridge` and a comment. Errors quote none of it: bridges are secrets. */
export const parse = (line: string): Either.Either<Bridge, FormatError> => {
  const words = bare(line).split(/\s+/)
  if (words[0]!.toLowerCase() === "bridge") words.shift()
  const name = TRANSPORT_NAME.test(words[0] ?? "") ? words.shift() : undefined
  const address = words.shift() ?? ""
  const endpoint = Address.parse(address) ?? Address.parse(`${address}:${DEFAULT_PORT}`)
  if (!endpoint?.port) return fail("needs an IP address and a port, such as 192.0.2.1:443")

  const firstPair = words.findIndex((word) => word.includes("="))
  const pairs = firstPair < 0 ? [] : words.splice(firstPair)
  const fingerprint = words.join("").toUpperCase() || undefined
  if (fingerprint !== undefined && !/^[0-9A-F]{40}$/.test(fingerprint))
    return fail("has a fingerprint that is not 40 hexadecimal digits")
  if (name === undefined) {
    return pairs.length > 0
      ? fail("has arguments, so it must begin with the name of a transport")
      : Either.right({ endpoint, fingerprint, transport: undefined })
  }

  if (pairs.some((pair) => pair.indexOf("=") < 1)) return fail("has an argument that is not key=value")
  const values = Object.fromEntries(pairs.map((pair) => pair.split(/=(.*)/s, 2) as [string, string]))
  if (Object.keys(values).length < pairs.length) return fail("gives an argument twice")
  if (packArguments(values).length > MAX_ARGUMENT_BYTES)
    return fail(`has over ${MAX_ARGUMENT_BYTES} bytes of arguments`)
  return Either.right({ endpoint, fingerprint, transport: { name, arguments: values } })
}

/** The bridge lines in a text. One bridge that is wrapped over several lines is joined. */
const linesOf = (text: string): ReadonlyArray<string> => {
  const lines = text.split(/[\n\r\u0085\u2028\u2029]/).flatMap((line) => bare(line) || [])
  const joined = lines.join(" ")
  return Either.isRight(parse(joined)) ? [joined] : lines
}

/**
 * Reads bridges as people paste them: each text may hold several lines, blank lines and comments. Texts with
 * no bridge among them are an error, since no bridges means dialling the network in the open.
 */
export const parseList = (
  texts: ReadonlyArray<string>,
): Either.Either<ReadonlyArray<Bridge>, FormatError> => {
  const lines = texts.flatMap(linesOf)
  if (texts.length > 0 && lines.length === 0)
    return Either.left(new FormatError({ message: "the bridges: there are only comments and blank lines" }))
  return Either.all(
    lines.map((line, index) =>
      Either.mapLeft(
        parse(line),
        ({ message }) => new FormatError({ message: `bridge ${index + 1}: ${message}` }),
      ),
    ),
  )
}

/** The line of a bridge, without the keyword. */
export const format = ({ endpoint, fingerprint, transport }: Bridge): string =>
  [
    transport?.name,
    Address.format(endpoint),
    fingerprint,
    ...Object.entries(transport?.arguments ?? {}).map((pair) => pair.join("=")),
  ]
    .filter((word) => word !== undefined)
    .join(" ")

const build = (): Schema.Schema<Bridge, string> => {
  const matching = (pattern: RegExp): Schema.Schema<string> => Schema.String.pipe(Schema.pattern(pattern))
  const type = Schema.Struct({
    endpoint: Schema.Struct({
      address: Schema.Union(Address.Ipv4, Address.Ipv6),
      port: Schema.Int.pipe(Schema.between(1, 65535)),
    }),
    fingerprint: Schema.UndefinedOr(matching(/^[0-9A-F]{40}$/)),
    transport: Schema.UndefinedOr(
      Schema.Struct({
        name: matching(TRANSPORT_NAME),
        arguments: Schema.Record({ key: matching(/^[^\s=]+$/), value: matching(/^\S*$/) }),
      }),
    ),
  })
  const survives = (bridge: Bridge): boolean =>
    Either.match(parse(format(bridge)), {
      onLeft: () => false,
      onRight: (read) => format(read) === format(bridge),
    })
  const writable = type.pipe(
    Schema.filter(survives, {
      message: () => "no bridge line can carry this",
      arbitrary: () => (fc) => Arbitrary.makeLazy(type)(fc).filter(survives),
    }),
  )
  return Schema.transformOrFail(Schema.String, writable, {
    strict: true,
    decode: (line, _, ast) =>
      Either.mapLeft(parse(line), ({ message }) => new ParseResult.Type(ast, line, message)),
    encode: (bridge) => ParseResult.succeed(format(bridge)),
  })
}

/** A bridge line, as torrc writes it. */
export const BridgeLine: Schema.Schema<Bridge, string> = Schema.suspend(build)
