/** Checks in the two methods that all of Node's outbound sockets pass: `connect` of `net`, and `send` of `dgram`. */
import * as dgram from "node:dgram"
import * as net from "node:net"
import * as Allowed from "../../../protocol/proxy/Allowed.ts"
import * as Address from "../../../spec/Address.ts"
import { blocked } from "./BlockedError.ts"
import * as OwnSockets from "./OwnSockets.ts"

/** What each block that is in force allows. */
export type Lists = ReadonlyArray<ReadonlyArray<Allowed.Allowed>>

type ConnectOptions = Partial<net.TcpSocketConnectOpts & net.IpcSocketConnectOpts>
type Method<This> = (this: This, ...args: Array<unknown>) => unknown

const isFunction = (value: unknown): value is (error: Error) => void => typeof value === "function"

/** The forms of `connect`: options, a path, or a port and a host. */
const optionsOf = ([first, second]: ReadonlyArray<unknown>): ConnectOptions => {
  if (typeof first === "object" && first !== null) return first
  if (typeof first === "string" && !(Number(first) >= 0)) return { path: first }
  return { port: first as number, host: typeof second === "string" ? second : undefined }
}

/** Node asks `lookup` for a host that is a name, and fails the socket with its error as it would with its own. */
const failing = (options: ConnectOptions, target: string): ConnectOptions => {
  const error = blocked("connection to", target)
  return {
    ...options,
    path: undefined,
    host: "blocked.invalid",
    port: options.path ? 0 : options.port,
    lookup: (_name, _options, answer) => process.nextTick(answer, error),
  }
}

/** Answers for `localhost`, which must not lead to any of its addresses but those that are allowed. */
const answering =
  (addresses: ReadonlyArray<string>): net.LookupFunction =>
  (_name, { all }, answer) => {
    const found = addresses.map((address) => ({ address, family: net.isIP(address) }))
    process.nextTick(() => (all ? answer(null, found) : answer(null, found[0]!.address, found[0]!.family)))
  }

/** The options to connect with instead, or `undefined` if these may be used as they are. */
const checked = (lists: Lists, options: ConnectOptions): ConnectOptions | undefined => {
  const { dial, listeners } = OwnSockets.current()
  const { path } = options
  if (path) {
    const isOwn = dial !== undefined && "path" in dial && dial.path === path
    return isOwn || Allowed.hasPath(lists, path) ? undefined : failing(options, String(path))
  }
  const [host, port] = [String(options.host || "localhost"), Number(options.port)]
  if (dial && "address" in dial && dial.address === host && dial.port === port) return undefined

  const own = [...listeners].flatMap(Allowed.ofListener)
  const withOwn = lists.map((list) => [...list, ...own])
  const addresses = Allowed.addresses(withOwn, host, port)
  if (addresses.length === 0) return failing(options, Address.format({ address: host, port }))
  return net.isIP(host) ? undefined : { ...options, port, host, lookup: answering(addresses) }
}

const guardConnect = (inForce: () => Lists): void => {
  const prototype = net.Socket.prototype as { connect: Method<net.Socket> }
  const { connect } = prototype
  prototype.connect = function (...args) {
    const lists = inForce()
    // `net.connect` hands its arguments on in an array.
    const given = args.flat()
    const instead = lists.length > 0 && checked(lists, optionsOf(given))
    return connect.apply(this, instead ? [instead, ...given.filter(isFunction)] : args)
  }
}

/** Where `send(message, [offset, length], [port], [address], [callback])` sends. */
const destinationOf = (socket: dgram.Socket, [, ...rest]: ReadonlyArray<unknown>): Address.Endpoint => {
  try {
    return socket.remoteAddress()
  } catch {
    const hasRange = rest[3] || (rest[2] && !isFunction(rest[2]))
    const [port, address] = hasRange ? rest.slice(2) : rest
    const loopback = (socket as { type?: string }).type === "udp6" ? "::1" : "127.0.0.1"
    const isNamed = typeof address === "string" && address !== "" && !Allowed.isLocalhost(address)
    return { address: isNamed ? address : loopback, port: Number(port) }
  }
}

const guardSend = (inForce: () => Lists): void => {
  const prototype = dgram.Socket.prototype as { send: Method<dgram.Socket> }
  const { send } = prototype
  prototype.send = function (...args) {
    const lists = inForce()
    const to = lists.length > 0 && destinationOf(this, args)
    if (!to || Allowed.addresses(lists, to.address, to.port).length > 0) return send.apply(this, args)
    const report = args.find(isFunction) ?? ((error: Error) => this.emit("error", error))
    return process.nextTick(report, blocked("datagram to", Address.format(to)))
  }
}

/** Adds the checks for good. They do nothing while no block is in force. */
export const guard = (inForce: () => Lists): void => {
  guardConnect(inForce)
  guardSend(inForce)
}
