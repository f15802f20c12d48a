/**
 * Where a program may still connect while direct connections are blocked. No name is resolved to decide it,
 * since the look-up would itself leave the machine outside Tor.
 */
import * as Address from "../../spec/Address.ts"

/** A socket's path, or an address with one port or with all. */
export type Allowed = { readonly path: string } | { readonly address: string; readonly port?: number }

const LOCALHOST: ReadonlyArray<string> = ["127.0.0.1", "::1"]

/** The one name whose addresses are known without asking (RFC 6761 §6.3). */
export const isLocalhost = (host: string): boolean => host.toLowerCase() === "localhost"

const addressesOf = (host: string): ReadonlyArray<string> =>
  isLocalhost(host) ? LOCALHOST : [Address.normalize(host) ?? []].flat()

/** Reads an absolute path, or an IP address or `localhost` with or without a port. Anything else allows nothing. */
export const parse = (text: string): ReadonlyArray<Allowed> => {
  if (/^(\/|\\\\[.?]\\pipe\\)./.test(text)) return [{ path: text }]
  const [, host, digits] = /^([^:]+|\[.+\]):(\d{1,5})$/.exec(text) ?? []
  if (host === undefined) return addressesOf(text).map((address) => ({ address }))
  const port = Number(digits)
  return port < 1 || port > 65535 ? [] : addressesOf(host).map((address) => ({ address, port }))
}

/** The addresses that reach a listener from this machine. One that listens on all is reached by loopback. */
export const ofListener = ({ address, port }: Address.Endpoint): ReadonlyArray<Allowed> =>
  [address, ...(address === "::" ? LOCALHOST : address === "0.0.0.0" ? ["127.0.0.1"] : [])].map((one) => ({
    address: one,
    port,
  }))

/** Those addresses of a host that every one of the lists allows on this port. */
export const addresses = (
  lists: ReadonlyArray<ReadonlyArray<Allowed>>,
  host: string,
  port: number,
): ReadonlyArray<string> =>
  addressesOf(host).filter((address) =>
    lists.every((list) =>
      list.some((it) => "address" in it && it.address === address && (it.port ?? port) === port),
    ),
  )

/** Whether every one of the lists allows a socket's path. */
export const hasPath = (lists: ReadonlyArray<ReadonlyArray<Allowed>>, path: string): boolean =>
  lists.every((list) => list.some((it) => "path" in it && it.path === path))
