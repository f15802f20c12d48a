/** C tor's configuration file (doc/torrc_format.txt), and the lines in it that define a network. */
import * as Either from "effect/Either"
import * as Address from "./Address.ts"
import { FormatError } from "./FormatError.ts"
import type { Authority, DirectorySource, NetworkDefinition } from "./NetworkDefinition.ts"

/** One setting. */
export interface Entry {
  /** In lower case. */
  readonly keyword: string
  readonly value: string
  /** Where it starts, from 1. */
  readonly line: number
}

type Result<A> = Either.Either<A, FormatError>

const fail = (line: number, problem: string): Result<never> =>
  Either.left(new FormatError({ message: `line ${line}: ${problem}` }))

const QUOTED = /^"((?:[^"\\]|\\(?:[nrt"'\\0-7]|[xX][\da-fA-F]{2}))*)"\s*(?:#.*)?$/
const ESCAPES: Readonly<Record<string, string>> = { n: "\n", r: "\r", t: "\t" }

const unescape = (text: string): string =>
  text.replace(/\\(?:[xX](..)|([0-7]{1,3})|(.))/g, (_, hex?: string, octal?: string, plain: string = "") =>
    hex || octal
      ? String.fromCharCode(hex ? parseInt(hex, 16) : parseInt(octal!, 8))
      : (ESCAPES[plain] ?? plain),
  )

/** Splits a torrc into its settings: comments, quoted values and continuation lines. */
export const parse = (text: string): Result<ReadonlyArray<Entry>> => {
  const lines = text.split(/\r\n?|\n/)
  const entries: Array<Entry> = []
  for (let at = 0; at < lines.length; at++) {
    const line = at + 1
    const [, keyword, first = ""] = /^\s*([^\s#\\]+)[ \t]*(.*)$/s.exec(lines[at]!) ?? []
    if (keyword === undefined) continue
    let value = ""
    if (first.startsWith('"')) {
      const quoted = QUOTED.exec(first)
      if (!quoted) return fail(line, "a quoted value has a bad escape, no closing quote, or text after it")
      value = unescape(quoted[1]!)
    } else {
      // Once a value is continued, a comment continues it too.
      for (let part = first; ; part = lines[++at] ?? "") {
        const comment = part.indexOf("#")
        const continued = comment < 0 ? part.endsWith("\\") : at >= line
        value += comment >= 0 ? part.slice(0, comment) : continued ? part.slice(0, -1) : part
        if (!continued) break
      }
      value = value.trim()
    }
    entries.push({ keyword: keyword.toLowerCase(), value, line })
  }
  return Either.right(entries)
}

/** The words of a line, and its `key=value` flags. */
const split = (value: string): { words: Array<string>; flags: Map<string, string> } => {
  const all = value.split(/\s+/).filter((word) => word !== "")
  const pairs = all.filter((word) => word.includes("=")).map((word) => word.split("="))
  return {
    words: all.filter((word) => !word.includes("=")),
    flags: new Map(pairs.map(([key, text]) => [key!.toLowerCase(), text!])),
  }
}

const digest = (line: number, what: string, text: string = ""): Result<string> =>
  /^[\da-f]{40}$/i.test(text)
    ? Either.right(text.toUpperCase())
    : fail(line, `${what} must be 40 hexadecimal digits`)

/** The ORPorts of a source: we ask for the directory over BEGIN_DIR, so it must have one. */
const orPorts = (
  line: number,
  address: string,
  flags: ReadonlyMap<string, string>,
): Result<ReadonlyArray<Address.Endpoint>> => {
  const ipv4 = Address.parse(`${address}:${flags.get("orport")}`)
  if (!ipv4?.port) return fail(line, "orport= must give a port from 1 to 65535")
  if (!flags.has("ipv6")) return Either.right([ipv4])
  const ipv6 = Address.parse(flags.get("ipv6")!)
  return ipv6?.port && Address.isIpv6(ipv6.address)
    ? Either.right([ipv4, ipv6])
    : fail(line, "ipv6= must give an address and a port, such as [2001:db8::1]:9001")
}

/** `undefined` for a bridge authority, which signs no consensus. */
const authority = ({ value, line }: Entry): Result<Authority | undefined> =>
  Either.gen(function* () {
    const { words, flags } = split(value)
    const at = words.findIndex((word) => word.includes(":"))
    const directory = Address.parse(words[at] ?? "")
    if (!directory?.port || !Address.isIpv4(directory.address))
      return yield* fail(line, "DirAuthority needs an IPv4 address and a port, such as 192.0.2.1:80")
    if (!flags.has("v3ident") && words.slice(0, at).some((word) => word.toLowerCase() === "bridge"))
      return undefined
    return {
      nickname: /^\s*([a-z\d]{1,19})\s/i.exec(value)?.[1] ?? "Unnamed",
      fingerprint: yield* digest(line, "the fingerprint", words.slice(at + 1).join("")),
      v3Identity: yield* digest(line, "v3ident=", flags.get("v3ident")),
      endpoints: yield* orPorts(line, directory.address, flags),
      dirPort: directory.port,
    }
  })

const fallback = ({ value, line }: Entry): Result<DirectorySource> => {
  const { words, flags } = split(value)
  const address = words.length === 1 ? words[0]!.replace(/:\d+$/, "") : ""
  return Address.isIpv4(address)
    ? Either.all({
        fingerprint: digest(line, "id=", flags.get("id")),
        endpoints: orPorts(line, address, flags),
      })
    : fail(line, "FallbackDir needs one IPv4 address")
}

/** As in C tor, `DirServer` is the older name, and a leading "+" changes nothing within one file. */
const AUTHORITY = /^\+?(dirauthority|dirserver|alternatedirauthority)$/

/** The network that a torrc joins. One that names no authority is an error, never the public network. */
export const parseNetwork = (text: string): Result<NetworkDefinition> =>
  Either.gen(function* () {
    const entries = yield* parse(text)
    const named = (keyword: RegExp): Array<Entry> => entries.filter((entry) => keyword.test(entry.keyword))
    const [include] = named(/^%include$/)
    if (include) return yield* fail(include.line, "%include is not followed, so copy its lines here")

    const authorities: Array<Authority> = []
    for (const entry of named(AUTHORITY)) {
      const found = yield* authority(entry)
      if (found === undefined) continue
      // A repeated authority would raise the number of signatures that a consensus needs.
      if (authorities.some(({ v3Identity }) => v3Identity === found.v3Identity))
        return yield* fail(entry.line, "this authority is listed twice")
      authorities.push(found)
    }
    if (authorities.length === 0)
      return yield* Either.left(new FormatError({ message: "it has no DirAuthority line with a v3ident" }))

    const testing = named(/^testingtornetwork$/).at(-1)
    if (testing && !/^[01]$/.test(testing.value))
      return yield* fail(testing.line, "TestingTorNetwork must be 0 or 1")
    const fallbacks = yield* Either.all(named(/^\+?fallbackdir$/).map(fallback))
    return { authorities, fallbacks, testing: testing?.value === "1" }
  })

const orFlags = ({ endpoints: [ipv4, ipv6] }: DirectorySource): string =>
  `orport=${ipv4!.port}${ipv6 ? ` ipv6=${Address.format(ipv6)}` : ""}`

/** The torrc lines that join a network. */
export const formatNetwork = ({ authorities, fallbacks, testing }: NetworkDefinition): string =>
  [
    ...(testing ? ["TestingTorNetwork 1"] : []),
    ...authorities.map(
      (it) =>
        `DirAuthority ${it.nickname} ${orFlags(it)} v3ident=${it.v3Identity} ` +
        `${it.endpoints[0]!.address}:${it.dirPort} ${it.fingerprint}`,
    ),
    ...fallbacks.map((it) => `FallbackDir ${it.endpoints[0]!.address} ${orFlags(it)} id=${it.fingerprint}`),
    "",
  ].join("\n")
