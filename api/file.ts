export class FileBody {
  readonly path: string;

  constructor(path: string) {
    this.path = path;
  }
}
