/**
 * The URL of a request to an onion service (RFC 9112 §3.2 and §3.3). The visitor writes both the target and
 * the Host, so neither may choose the origin: a handler builds links and redirects from it.
 */

/** The two parts of a request's URL that follow `http://`. */
export interface RequestTarget {
  /** One of the service's addresses or a name under it, with the port unless that is 80. */
  readonly host: string
  /** The path and the query, in origin-form. */
  readonly path: string
}

/** What the visitor sent. */
export interface Sent {
  readonly target: string
  /** The value of each Host header. */
  readonly hosts: ReadonlyArray<string>
  /** The port that its stream came to. */
  readonly port: number
}

const ABSOLUTE_FORM = /^https?:\/\/([^/?#\\]*)(.*)$/i
/** A URL parser takes a backslash in a path for a slash, and drops tabs. */
const ORIGIN_FORM = /^\/[^\0- \x7f#?\\]*(?:\?[^\0- \x7f#]*)?$/
/** A URL parser rejects some labels of Punycode. */
const SUBDOMAINS = /^(?:(?!xn--)[a-z\d_-]{1,63}\.){0,3}$/

const nameIn = (authority: string, hostnames: ReadonlyArray<string>): string | undefined => {
  const name = authority.toLowerCase().replace(/\.?(?::\d*)?$/, "")
  const isUnder = (own: string): boolean => name.endsWith(own) && SUBDOMAINS.test(name.slice(0, -own.length))
  return hostnames.some(isUnder) ? name : undefined
}

/** `undefined` for a request to refuse. A host that is not the service's gives way to its first address. */
export const resolve = (
  { hosts, port, target }: Sent,
  hostnames: readonly [string, ...Array<string>],
): RequestTarget | undefined => {
  const [, authority, rest = ""] = ABSOLUTE_FORM.exec(target) ?? []
  const path = authority === undefined ? target : rest.replace(/^(?=\?|$)/, "/")
  if (hosts.length > 1 || !ORIGIN_FORM.test(path)) return undefined
  const name = nameIn(authority ?? hosts[0] ?? "", hostnames) ?? hostnames[0]
  // Resolved against a base, a path that starts with two slashes names another host.
  return { host: port === 80 ? name : `${name}:${port}`, path: path.replace(/^\/+/, "/") }
}
