/**
 * What a managed pluggable transport tells its parent as it starts (pt-spec §3.3). A transport is a program
 * that disguises the link to a bridge, and offers that as a SOCKS proxy. We accept only a proxy on loopback.
 */
import * as Either from "effect/Either"
import * as Address from "../spec/Address.ts"
import * as Bridge from "../spec/Bridge.ts"
import type { Socks5Credentials } from "../spec/Socks.ts"
import { reject, type Rejection } from "./Rejection.ts"

/** How far the program has come in starting one transport. */
export type State =
  | { readonly _tag: "Version" }
  | { readonly _tag: "Methods"; readonly proxy: Address.Endpoint | undefined }
  | { readonly _tag: "Ready"; readonly proxy: Address.Endpoint }

/** Before the first line. */
export const initial: State = { _tag: "Version" }

/** Takes one line of the program's output. A rejection completes "The program ...". */
export const step = (transport: string, state: State, line: string): Either.Either<State, Rejection> => {
  if (state._tag === "Ready") return Either.right(state)
  const [keyword, ...words] = line.trim().split(" ")
  switch (keyword) {
    case "VERSION":
      return words[0] === "1" && state._tag === "Version"
        ? Either.right({ _tag: "Methods", proxy: undefined })
        : reject("speaks an unknown version of the transport protocol")
    case "VERSION-ERROR":
    case "ENV-ERROR":
    case "PROXY-ERROR":
      return reject(`gave up: ${words.join(" ")}`)
    case "CMETHOD-ERROR":
      return words[0] === transport ? reject(`gave up: ${words.slice(1).join(" ")}`) : Either.right(state)
    case "CMETHOD": {
      if (state._tag === "Version") return reject("did not give its version first")
      if (words[0] !== transport) return Either.right(state)
      if (words[1] !== "socks5") return reject("does not offer SOCKS 5")
      const proxy = Address.parse(words[2] ?? "")
      // What we send there is not yet disguised, and names the bridge.
      return proxy && Address.isLoopback(proxy.address)
        ? Either.right({ _tag: "Methods", proxy })
        : reject("does not listen on loopback")
    }
    case "CMETHODS":
      return state._tag === "Methods" && state.proxy
        ? Either.right({ _tag: "Ready", proxy: state.proxy })
        : reject("does not offer that transport")
    default:
      return Either.right(state)
  }
}

/** A bridge's arguments as SOCKS credentials, if it has any (pt-spec §3.5). */
export const credentialsOf = (values: Readonly<Record<string, string>>): Socks5Credentials | undefined => {
  const packed = Bridge.packArguments(values)
  if (packed.length === 0) return undefined
  return {
    username: packed.subarray(0, 255),
    password: packed.length > 255 ? packed.subarray(255) : Uint8Array.of(0),
  }
}
