/** A controller for a running C tor. */
export type { UploadProgress } from "../protocol/control/Uploads.ts"
export type { TorView } from "../protocol/control/View.ts"
export type { AuthenticationMethod } from "../runtime/control/Authentication.ts"
export type {
  ClientThroughTor,
  ConnectOptions as ConnectControllerOptions,
  Controller,
} from "../runtime/control/Controller.ts"
export {
  AuthenticationError,
  ControlError,
  type ControllerError,
  LaunchError,
  type Refusal,
  ReplyError,
} from "../runtime/control/errors.ts"
export type { PortKind } from "../runtime/control/Info.ts"
export type { Signal } from "../runtime/control/Lifecycle.ts"
export type { LiveView, Placement } from "../runtime/control/Live.ts"
export type { EphemeralOnionOptions, HostedOnion, OnionOnDiskOptions } from "../runtime/control/Onions.ts"
export { connect, launch, type LaunchOptions } from "../runtime/node/control/NodeControl.ts"
export { hashPassword } from "../runtime/node/control/Password.ts"
export { Command } from "../spec/control/Command.ts"
export {
  Event as ControlEvent,
  type EventName as ControlEventName,
  type EventOf as ControlEventOf,
} from "../spec/control/Event.ts"
export { Reply, type ReplyLine } from "../spec/control/Reply.ts"
export type { Settings } from "../spec/control/Settings.ts"
export type { CircuitStatus, LinkStatus, StatusNotice, StreamStatus } from "../spec/control/Statuses.ts"
export type { ControlAddress } from "../runtime/control/Dial.ts"
export type { ThroughOptions } from "../runtime/control/SocksConnector.ts"
export type { GuardStatus } from "../spec/control/Answers.ts"
