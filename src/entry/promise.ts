// The package for programs that do not use Effect. No signature here has an Effect type.

// The client.
export type { RequestOptions } from "../runtime/Connector.ts"
export type { CircuitOptions } from "../runtime/client/OwnCircuit.ts"
export type { RelayFilter } from "../runtime/client/RelayList.ts"
export type { CircuitInfo } from "../runtime/CircuitOf.ts"
export type { StatusEvent } from "../runtime/client/Status.ts"
export type { Progress } from "../runtime/directory/Progress.ts"
export type { FetchOptions } from "../runtime/Http.ts"
export type { AgentOptions } from "../runtime/node/http/Agents.ts"
export { createTor, type TorOptions } from "../runtime/node/CreateTor.ts"
export type { DuplexOptions } from "../runtime/node/Dial.ts"
export { blockDirectConnections, type BlockOptions, type DirectBlock } from "../runtime/node/direct/Block.ts"
export { isTorError, type TorFailure } from "../runtime/node/HttpErrors.ts"
export type { Circuit as TorCircuit } from "../runtime/node/PromiseCircuit.ts"
export type { ReadyOptions, Tor } from "../runtime/node/PromiseClient.ts"
export type { ProxyServer, TorConnector } from "../runtime/node/PromiseConnector.ts"
export type { WebStreams } from "../runtime/node/WebStreams.ts"
export type { ProxyOptions } from "../runtime/proxy/Proxy.ts"
export type { Relay } from "../protocol/path/Relay.ts"
export type { PathRules } from "../protocol/path/Rules.ts"
export type { NetworkDefinition } from "../spec/NetworkDefinition.ts"
export type { Timeouts } from "../runtime/client/Options.ts"
export type { ErrorOrigin } from "../runtime/errors.ts"

// Onion services.
export type {
  HostedOnionService as OnionService,
  HostOnionOptions as OnionServiceOptions,
} from "../runtime/node/onion/PromiseOnion.ts"
export type { OnionStatus } from "../runtime/onion/OnionService.ts"
export type { OnionClientKeyPair } from "../runtime/onion/Onions.ts"
export type { OnionVisit } from "../runtime/onion/ServiceOptions.ts"

// Documents.
export type { BuiltRelay, DocumentBuilder } from "../protocol/document/DocumentBuilder.ts"
export type { DownloadOptions } from "../runtime/documents/DocumentDownload.ts"
export type { TorDocument, Unreadable } from "../runtime/documents/DocumentReader.ts"
export type { DocumentSource, ReadOptions } from "../runtime/node/documents/Archive.ts"
export type { Resource } from "../spec/document/Resource.ts"
export {
  createDocumentBuilder,
  createVerifier,
  digestsOf,
  type DirectoryAddress,
  downloadDocuments,
  findDocuments,
  joinDescriptors,
  type LazyConsensus,
  openConsensus,
  readDocuments,
  type VerifierOptions,
} from "../runtime/node/documents/PromiseDocuments.ts"
export type { DocumentQuery } from "../runtime/node/documents/Lookup.ts"
export type { Proof } from "../protocol/document/Verification.ts"
export type { Joined } from "../protocol/document/Joining.ts"
export type { Digests } from "../protocol/document/Digests.ts"

// The controller.
export type { TorView } from "../protocol/control/View.ts"
export type { Placement } from "../runtime/control/Live.ts"
export type { LaunchOptions } from "../runtime/node/control/NodeControl.ts"
export { hashPassword as hashControlPassword } from "../runtime/node/control/Password.ts"
export {
  connectController,
  type ConnectControllerOptions,
  type ControlSubscription,
  launchTor,
  type TorController,
  type TorControllerClient,
  type TorWatch,
} from "../runtime/node/control/PromiseControl.ts"
export type {
  Event as ControlEvent,
  EventName as ControlEventName,
  EventOf as ControlEventOf,
} from "../spec/control/Event.ts"
export type { CircuitStatus, StreamStatus } from "../spec/control/Statuses.ts"
export type { ThroughOptions } from "../runtime/control/Through.ts"
export type { EphemeralOnionOptions, HostedOnion, OnionOnDiskOptions } from "../runtime/control/Onions.ts"

// The simulator.
export { createSimulation } from "../runtime/node/sim/CreateSimulation.ts"
export type {
  SimulatedTorOptions,
  Simulation,
  SimulationOptions,
} from "../runtime/node/sim/PromiseSimulation.ts"
export type { BridgeMachine, DirectoryAnswer, Faults, Machine, RelayMachine } from "../runtime/sim/Machine.ts"
export { publicParams } from "../runtime/sim/PublicParams.ts"
export type { SimulatedRelayOptions } from "../runtime/sim/Roster.ts"
export { format as formatTrace, type TraceEntry } from "../runtime/sim/TraceEntry.ts"
export type { HostOptions, SocketService } from "../runtime/node/sim/NodeTestbed.ts"
export type { HttpHandler, HttpService } from "../runtime/node/sim/WebHost.ts"
