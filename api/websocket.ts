export class WebSocketUpgrade {
  readonly kind = "websocket";
}
