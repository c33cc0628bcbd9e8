import { IsEnum, IsString } from "class-validator";

export enum Genre {
  Poetry = "poetry",
  Travel = "travel",
}

export class CreateBookDto {
  @IsString()
  title: string;

  @IsEnum(Genre)
  genre: Genre;
}

export interface Book extends CreateBookDto {
  id: number;
}
