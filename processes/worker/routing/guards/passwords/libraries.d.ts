declare module "apache-md5" {
  export default function apacheMd5(password: string, salt: string): string;
}

declare module "unix-crypt-td-js" {
  export default function crypt(password: number[], salt: string): string;
}
