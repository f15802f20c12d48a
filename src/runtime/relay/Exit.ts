/** Exit streams and RESOLVE. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as ExitStreams from "../../protocol/relay/ExitStreams.ts"
import * as Address from "../../spec/Address.ts"
import type { ExitPolicy } from "../../spec/document/ExitPolicy.ts"
import type { EndReason } from "../../spec/Reason.ts"
import type { MessageOf, ResolvedAnswer } from "../../spec/RelayMessage.ts"
import type { Incoming } from "../circuit/Tunnel.ts"
import type { SocketFailure } from "../errors.ts"
import { type Connection, splice } from "../io/Connection.ts"
import type { NetworkService, Socket } from "../services/Network.ts"
import type { ResolverService } from "./Resolver.ts"

const LOOKUP_TIMEOUT = 20_000
const CONNECT_TIMEOUT = 60_000

/** How long a destination may take nothing of what is left once the stream has ended. */
const LINGER = 300_000

const END_REASONS: Partial<Record<SocketFailure, EndReason>> = {
  refused: "CONNECTREFUSED",
  reset: "CONNRESET",
  timeout: "TIMEOUT",
  unreachable: "NOROUTE",
  denied: "EXITPOLICY",
}

/** What an exit works with. */
export interface Exit {
  readonly policy: ExitPolicy
  readonly network: NetworkService
  readonly resolver: ResolverService
}

const refusal = (reason: EndReason): ExitStreams.Refusal => ({ reason })

/** The policy decides on the address, not the name: a name can stand for anything. */
const locate = (
  { policy, resolver }: Exit,
  { flags, target: { host, port } }: MessageOf<"Begin">,
): Effect.Effect<Address.Endpoint, ExitStreams.Refusal> => {
  const literal = Address.normalize(host)
  if (literal) return ExitStreams.choose(policy, [literal], port)
  if (!ExitStreams.mayExit(policy, port)) return Effect.fail(refusal("EXITPOLICY"))
  if (!ExitStreams.isResolvable(host)) return Effect.fail(refusal("RESOLVEFAILED"))
  return resolver.lookup(host.toLowerCase()).pipe(
    Effect.timeout(LOOKUP_TIMEOUT),
    Effect.mapError(() => refusal("RESOLVEFAILED")),
    Effect.flatMap((addresses) =>
      ExitStreams.choose(policy, ExitStreams.byPreference(addresses, flags), port),
    ),
  )
}

const carry = (stream: Connection, socket: Socket, ended: Effect.Effect<void>): Effect.Effect<void> => {
  let writes = 0
  const write: Socket["write"] = (bytes) => (writes++, socket.write(bytes))
  const stuck: Effect.Effect<void> = Effect.suspend(() => {
    const before = writes
    return Effect.flatMap(Effect.sleep(LINGER), () => (writes === before ? Effect.void : stuck))
  })
  return Effect.raceFirst(Effect.ignore(splice(stream, { ...socket, write })), Effect.zipRight(ended, stuck))
}

/** Serves a BEGIN until the stream ends. */
export const begin = (
  exit: Exit,
  incoming: Incoming,
  request: MessageOf<"Begin">,
): Effect.Effect<void, never, Scope.Scope> =>
  Effect.gen(function* () {
    const connect = Effect.flatMap(locate(exit, request), (endpoint) =>
      exit.network.dial(endpoint).pipe(
        Effect.mapError(({ reason }) => refusal(END_REASONS[reason] ?? "MISC")),
        Effect.timeoutFail({ duration: CONNECT_TIMEOUT, onTimeout: () => refusal("TIMEOUT") }),
        Effect.map((socket) => ({ socket, to: ExitStreams.located(endpoint.address) })),
      ),
    )
    const opened = yield* Effect.raceFirst(connect, Effect.as(incoming.ended, undefined))
    if (!opened) return
    const stream = yield* incoming.accept(opened.to)
    yield* carry(stream, opened.socket, incoming.ended)
  }).pipe(Effect.catchAll(({ reason, refused }) => Effect.sync(() => incoming.refuse(reason, refused))))

const answersFor = ({ policy, resolver }: Exit, name: string) => {
  const refused = Effect.succeed(ExitStreams.failure("PermanentError"))
  if (!ExitStreams.mayExit(policy)) return refused
  const literal = Address.normalize(name)
  if (literal) return Effect.succeed(ExitStreams.addressAnswers([literal]))
  const address = ExitStreams.reversed(name)
  // Reverse look-ups of private addresses would reveal names in the operator's own network.
  if (address)
    return Address.isPrivate(address)
      ? refused
      : Effect.map(resolver.reverse(address), ExitStreams.nameAnswers)
  return ExitStreams.isResolvable(name)
    ? Effect.map(resolver.lookup(name.toLowerCase()), ExitStreams.addressAnswers)
    : refused
}

/** Serves a RESOLVE. */
export const resolve = (
  exit: Exit,
  incoming: Incoming,
  { name }: MessageOf<"Resolve">,
): Effect.Effect<void> =>
  Effect.timeout(answersFor(exit, name), LOOKUP_TIMEOUT).pipe(
    Effect.orElseSucceed((): ReadonlyArray<ResolvedAnswer> => ExitStreams.failure("TransientError")),
    Effect.map(incoming.answer),
  )
