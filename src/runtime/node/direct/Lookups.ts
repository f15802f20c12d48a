/**
 * Checks under `node:dns`, where it calls Node's native code. Replacing its exports would not do: a library takes
 * `dns.lookup` when it is imported, which is before the program's first line runs.
 */
import * as dns from "node:dns"
import { isLocalhost } from "../../../protocol/proxy/Allowed.ts"
import { blocked } from "./BlockedError.ts"

/** What Node keeps of a look-up. It has a `callback`, or a promise's `reject`. */
interface Request {
  readonly hostname: string
  readonly callback?: (error: Error) => void
  readonly reject?: (error: Error) => void
}

/** Native functions that start a request, and give 0 if they did. */
type Starters = Record<string, (request: Request, ...rest: Array<unknown>) => number>

type Binding = Starters &
  Record<"GetAddrInfoReqWrap" | "GetNameInfoReqWrap" | "ChannelWrap", { readonly prototype: Starters }>

type Refuses = (name: string) => boolean

let refusals = 0

const refusal = ({ hostname }: Request): Error => {
  refusals++
  return blocked("look-up of", hostname)
}

const guardStart = (owner: Starters, method: string, refuses: Refuses): void => {
  const start = owner[method]!
  owner[method] = function (request, ...rest) {
    if (!refuses(request.hostname)) return start.call(this, request, ...rest)
    process.nextTick((request.callback ?? request.reject)!, refusal(request))
    return 0
  }
}

/** `dns/promises` keeps its own copy of the native functions. It sets `reject` just before, inside the promise. */
const guardPromise = (requests: object, refuses: Refuses): void =>
  void Object.defineProperty(requests, "reject", {
    configurable: true,
    set(this: Request, value: unknown) {
      if (refuses(this.hostname)) throw refusal(this)
      Object.defineProperty(this, "reject", { value, writable: true })
    },
  })

/** Adds the checks for good. It throws if Node does not hand out its native code. */
export const guard = (isBlocked: () => boolean): void => {
  const binding = (process as unknown as { binding(name: string): Binding }).binding("cares_wrap")
  // `listen` looks `localhost` up.
  const refusesName: Refuses = (name) => isBlocked() && !isLocalhost(name)
  guardStart(binding, "getaddrinfo", refusesName)
  guardPromise(binding.GetAddrInfoReqWrap.prototype, refusesName)
  guardStart(binding, "getnameinfo", isBlocked)
  guardPromise(binding.GetNameInfoReqWrap.prototype, isBlocked)
  const channel = binding.ChannelWrap.prototype
  for (const method of Object.getOwnPropertyNames(channel))
    if (/^query|^getHostByAddr$/.test(method)) guardStart(channel, method, isBlocked)
}

/**
 * Whether each kind of look-up is now refused, since Node promises nothing of what the checks rest on.
 * One that got through would ask only about loopback.
 */
export const areRefused = (): boolean => {
  const ignore = (): void => {}
  const attempts = [
    () => dns.lookup("127.1", ignore),
    () => dns.lookupService("127.0.0.1", 0, ignore),
    () => dns.resolve4("localhost", ignore),
    () => dns.promises.lookup("127.1").catch(ignore),
    () => dns.promises.lookupService("127.0.0.1", 0).catch(ignore),
    () => dns.promises.resolve4("localhost").catch(ignore),
  ]
  return attempts.every((attempt) => {
    const before = refusals
    void attempt()
    return refusals > before
  })
}
